"""Derivatives of spectra and poles with respect to a stack's parameters, by the adjoint method."""
