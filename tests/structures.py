"""Structures that several test modules use."""

import json
from pathlib import Path

import numpy as np

import fastrwa as fr

REFERENCE = json.loads((Path(__file__).parent / "data" / "zno_slab.json").read_text())
METAL = (0.22 + 6.71j) ** 2


def paper_slab(eps=6.25, center=(0.0, 0.0)):
    layer = fr.Layer(0.08, eps=2.25, shapes=[fr.Rectangle(size=(0.2, 0.2), eps=eps, center=center)])
    return fr.Stack(fr.Lattice.square(0.3), [layer], cover=1.0, substrate=2.25)


def lamellar(period, depth, width, eps, substrate=1.0):
    layer = fr.Layer(depth, eps=1.0, shapes=[fr.Stripe(width=width, eps=eps)])
    return fr.Stack(fr.Lattice.line(period), [layer], cover=1.0, substrate=substrate)


def metal_grating():
    return lamellar(1.0, 1.0, 0.5, METAL, METAL)


def random_stack(rng, *, lossy=False, line=False, centred=False, shift=(0.0, 0.0), thickness=0.4):
    """One to three patterned layers among uniform ones, with a period near 1."""

    def eps():
        if lossy and rng.random() < 0.3:
            return complex(-rng.uniform(5, 40), rng.uniform(1, 4))
        return complex(rng.uniform(1, 10), rng.uniform(0, 1) if lossy else 0)

    def shape():
        size, center = rng.uniform(0.15, 0.7, 2), rng.uniform(-0.5, 0.5, 2) * (not centred) + shift
        if line:
            return fr.Stripe(width=size[0], center=center[0], eps=eps())
        return fr.Rectangle(size=tuple(size), center=tuple(center), eps=eps())

    layers = []
    for _ in range(rng.integers(1, 4)):
        layers += [fr.Layer(rng.uniform(0, thickness), rng.uniform(1, 5)) for _ in range(rng.integers(0, 3))]
        shapes = [shape() for _ in range(rng.integers(1, 3))]
        layers.append(fr.Layer(rng.uniform(0.02, thickness), rng.uniform(1, 4), shapes))
    layers += [fr.Layer(rng.uniform(0, thickness), eps()) for _ in range(rng.integers(0, 2))]
    periods = rng.uniform(0.8, 1.2, 2)
    lattice = fr.Lattice.line(periods[0]) if line else fr.Lattice.rectangular(*periods)
    return fr.Stack(lattice, layers, cover=rng.uniform(1, 2), substrate=rng.uniform(1, 4))


def all_amplitudes(spectrum, like=None):
    """Every amplitude of the orders that `like` holds, in one array."""
    like = like or spectrum
    reflected = [spectrum.reflection_jones(tuple(order)) for order in like.reflected_orders]
    return np.array(reflected + [spectrum.transmission_jones(tuple(order)) for order in like.transmitted_orders])


def difference(first, second):
    """The largest difference between the amplitudes of two spectra."""
    return max(np.abs(all_amplitudes(first, like) - all_amplitudes(second, like)).max() for like in (first, second))
