"""What the solvers return, and its form in HDF5."""
