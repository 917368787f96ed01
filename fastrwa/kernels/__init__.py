"""Compiled functions on plain arrays. They know nothing of objects or units. Private."""
