"""Matched coordinates: the harmonics are those of a map x(u) whose grid crowds at the edges of the pattern."""
