"""Integrals, emission and gradients."""
