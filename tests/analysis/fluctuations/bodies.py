"""The bodies of the outside values, and the textbook formulas for flat ones."""

import numpy as np
from scipy import constants

import fastrwa as fr

EV = constants.hbar / constants.e  # per rad/s
LIGHT = 1e6 * constants.c
_LONGITUDINAL, _TRANSVERSE = 1.825e14 * EV, 1.494e14 * EV
SIC = fr.Material.lorentz([(6.7 * (_LONGITUDINAL**2 / _TRANSVERSE**2 - 1), _TRANSVERSE, 8.966e11 * EV)], eps_inf=6.7)
GOLD = fr.Material.drude(9.0, 0.035)
SILICON = fr.Material.lorentz([(10.835, 6.6e15 * EV, 0.0)], eps_inf=1.035)


def plates(material, gap, lower=None):
    return fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(gap)], material, material if lower is None else lower))


def ridges(material, period, depth, groove=1.0):
    return fr.Layer(depth, groove, [fr.Stripe(period / 2, eps=material)])


def gratings(material, orders, rule="auto", period=1.0, depth=0.5, gap=0.1):
    layer = ridges(material, period, depth)
    stack = fr.Stack(fr.Lattice.line(period), [layer, fr.Layer(gap), layer], material, material)
    return fr.Solver(stack, orders, rule)


def slab_transmission(eps, thickness, gap, k0, k):
    """Between two equal slabs in vacuum: the formula of Polder and Van Hove, less what passes through a slab."""
    outside, inside = np.sqrt(k0**2 - k**2 + 0j), np.sqrt(eps * k0**2 - k**2)
    total, phase = 0.0, np.exp(1j * inside * thickness)
    for response in (1, eps):
        face = (response * outside - inside) / (response * outside + inside)
        r, t = np.array([face * (1 - phase**2), (1 - face**2) * phase]) / (1 - face**2 * phase**2)
        trip = np.exp(2j * outside * gap)
        exchanged = np.where(k < k0, (1 - abs(r) ** 2 - abs(t) ** 2) ** 2, 4 * r.imag**2 * abs(trip))
        total = total + exchanged / abs(1 - r * r * trip) ** 2
    return total
