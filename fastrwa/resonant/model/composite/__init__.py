"""Models of stacks with an incoherent layer or on a crystal, from one surrogate for each face."""
