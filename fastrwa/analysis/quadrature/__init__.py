"""The adaptive quadrature that `integrate`, emission, heat transfer and the Casimir force share.

An integral is taken one coordinate inside the other. A *ray* is the path of one inner integral. It is cut into
*segments* at its thresholds, and these into *panels*, each of which gets the nodes of a *rule*.

    panels.py    the variables that smooth a threshold and spread out a narrow line
    rules.py     nodes, weights and the error of one panel
    adaptive.py  the loop that halves panels, for many rays at once
    zone.py      the Brillouin zone as fans of rays
    over_zone.py the integral over it
    lattices.py  a cheaper first pass over it, for the terms of a long sum
"""
