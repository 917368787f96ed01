"""The compiled route of the exact solver."""
