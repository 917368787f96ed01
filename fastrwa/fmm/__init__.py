"""The Fourier modal method, as docs/theory.md derives it."""
