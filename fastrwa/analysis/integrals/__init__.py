"""Weighted integrals of a spectrum over energy and direction."""
