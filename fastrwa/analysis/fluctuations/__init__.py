"""Heat transfer and the Casimir force between the two bodies on either side of a gap.

Both are a trace over the waves that go back and forth in the gap, integrated over the zone and over frequency.

    bodies.py        the two reflection matrices, and the round trips for each separation and shift
    integral.py      the integral over the zone and over frequency
    transmission.py  heat: the integrand          thermal.py     its weights and frequencies     heat.py     the calls
    force.py         force: the integrand         imaginary.py   the media at iξ                 casimir.py  the call
    tables.py        measured data at iξ          checks.py      the truncation, and the warnings
    sweeps.py        heat at many separations, from a few
"""
