"""Matched coordinates: the harmonics are those of a map x(u) whose grid crowds at the edges of the pattern (33).

Start at `choice.py`, which says what a stack gets. `watch.py` warns of a metal that gets nothing good.

    stretch.py                          for edges along x and y
    outlines.py, coordinates.py         the map for any other outlines, fitted with smoothest.py and series.py
    curved.py                           Maxwell's equations under that map
    discretization.py                   both of those, as the rest of `fmm` sees them
    profiles.py, profiled.py            the true profile of a line grating, in place of its slices
"""
