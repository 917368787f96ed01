"""The Fourier modal method in batched NumPy. Numbers in brackets are the equations of docs/theory.md.

Start at `stack.py`, which turns a Stack into scattering matrices. From the bottom up:

    fourier/        ε and μ of a layer as matrices between harmonics
    basis.py        the s and p channels at a batch of points, and the reference waves
    scattering.py   the scattering matrix and its product
    uniform.py, layer.py, cladding.py    the scattering matrix of each part of a stack
    cascade.py      the waves on every plane, for given sources
    ports.py        the matrix between chosen diffraction orders

Vectors are columns, and the first axis of every array runs over points.
"""
