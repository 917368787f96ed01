"""The emission of one point dipole, as an integral over the Brillouin zone.

Wavevectors written K are in units of k0. A field is its tangential parts e = E∥ and h = (Hy, -Hx), each
along (y, x) as in the engine's Cartesian frames, so that Re(e†h) is twice the flux along z.
"""
