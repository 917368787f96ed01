"""Compiled work on polynomials that replace the exact solver."""
