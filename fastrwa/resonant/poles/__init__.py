"""Finding the poles at one k."""
