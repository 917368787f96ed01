"""Polynomials that replace the exact solver over a region of frequencies, directions and parameters."""
