"""Seeded structures that mix every kind of lattice, shape, material, layer and cladding that is allowed."""

import functools

import numpy as np

import fastrwa as fr

# Each holds from 0.5 to 1.4 µm.
DATABASE = ("Si/Green-2008", "GaAs/Papatryfonos", "Au/Johnson", "Ag/Johnson", "SiO2/Malitson", "TiO2/Sarkar")
lookup = functools.cache(fr.Material.lookup)


def cauchy(eps, wavelength):
    return eps + 0.05 / wavelength**2


class Maker:
    """A structure has few unusual parts, so that a call which refuses one kind still meets the others."""

    def __init__(self, rng):
        self.rng = rng
        self.period = self.between(0.3, 0.7)
        self.lattice = self.new_lattice()
        kinds = ("loss", "dispersion", "table", "tensor", "magnetic", "sheet", "repeat", "incoherent", "wall", "edge")
        self.kinds = {kind for kind in kinds if self.chance(0.2)}

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def takes(self, kind, share=0.5):
        return kind in self.kinds and self.chance(share)

    def new_lattice(self):
        a, lattice = self.period, fr.Lattice
        crossed = lattice.square(a), lattice.rectangular(a, 0.8 * a), lattice.hexagonal(a)
        return self.pick(*[lattice.line(a)] * 4, *crossed, lattice((a, 0.1 * a), (0.3 * a, 0.9 * a)))

    def material(self):
        eps, material = self.between(1, 12), fr.Material
        if self.takes("table"):
            return lookup(self.pick(*DATABASE))
        if self.takes("dispersion"):
            return self.pick(
                material.drude(9.0, 0.07),
                material.lorentz([(0.5, self.between(1, 4), 0.1)], eps_inf=eps),
                material.sellmeier([1.1], [0.01]),
                material.from_function(functools.partial(cauchy, eps), of="wavelength", analytic=self.chance(0.5)),
            )
        if self.takes("tensor"):
            crystal = material.uniaxial(eps, 1.3 * eps, self.pick("x", "z", (1, 1, 0), (1, 2, 3)))
            return self.pick(crystal, crystal, material.gyrotropic(eps, 0.1, self.pick("z", "y")))
        if self.takes("magnetic"):
            return material(eps, mu=self.between(1, 2))
        if self.takes("loss"):
            return self.pick(eps + 1e-6j, eps + 0.5j, complex(-self.between(3, 40), 1.5))
        return self.pick(1.0, 1.0, eps) if self.takes("edge") else eps

    def shape(self, **eps):
        a = self.period
        size = self.pick(0.0, 0.5 * a, a) if self.takes("edge", 0.3) else a * self.between(0.2, 0.7)
        center = self.pick((0.0, 0.0), (a * self.between(-0.5, 0.5), a * self.between(-0.5, 0.5)))
        if self.lattice.is_line:
            return fr.Stripe(size, center=center[0], **eps)
        placed, turn = {"center": center, **eps}, self.pick(0, self.between(0, 90))
        return self.pick(
            fr.Circle(size / 2, **placed),
            fr.Rectangle((size, 0.4 * a), angle_deg=turn, **placed),
            fr.Ellipse((size / 2, 0.15 * a), angle_deg=turn, **placed),
            fr.Polygon(a * np.array([(-0.3, -0.2), (0.3, -0.1), (0.0, 0.3)]), angle_deg=turn, **placed),
        )

    def pixels(self):
        image = self.rng.random((6,) if self.lattice.is_line else (5, 4))
        return self.pick(fr.Pixels(1 + 5 * image), fr.Pixels(self.material(), fill=image.round()))

    def layer(self):
        thickness = self.pick(0.0, 1e-6, 2.0) if self.takes("edge", 0.3) else self.between(0.02, 0.3)
        if self.chance(0.35):
            return fr.Layer(thickness, self.material())
        shapes = [self.shape(eps=self.material()) for _ in range(self.pick(1, 1, 2))]
        return fr.Layer(thickness, self.pick(1.0, self.material()), [self.pixels()] if self.chance(0.15) else shapes)

    def sheet(self):
        conductivity = self.pick(1e-3 + 2e-3j, fr.graphene(0.4, relaxation_time_ps=0.1), fr.PEC)
        if conductivity is not fr.PEC and self.chance(0.5):
            return fr.Sheet(conductivity)
        return (
            fr.Sheet(conductivity, [self.shape()]) if self.chance(0.7) else fr.Sheet(conductivity, holes=[self.shape()])
        )

    def items(self):
        items = [self.layer() for _ in range(self.pick(1, 1, 2, 3))]
        if self.lattice.is_line and self.chance(0.15):
            relief = [(0.0, 0.0), (self.period * self.between(0.3, 0.7), 0.1)]
            items += fr.slice_surface(relief, period=self.period, slices=3, below=self.pick(4.0, -20 + 1.5j))
        if "repeat" in self.kinds:
            items.append(fr.Repeat([self.layer(), fr.Layer(0.1, 2.1)], self.pick(0, 1, 2, 3)))
        if "sheet" in self.kinds:
            items.insert(self.rng.integers(len(items) + 1), self.sheet())
        if self.takes("incoherent"):
            items.append(fr.Layer(500.0, self.pick(2.25, 2.25 + 1e-4j), coherent=False))
        return items

    def stack(self):
        substrate = self.pick(1.0, 2.13, self.between(1, 4))
        if "wall" in self.kinds:
            substrate = self.pick(fr.PEC, fr.Material.uniaxial(2.2, 2.7, (1, 0, 1)), -20 + 1.5j, 12 + 0.1j)
        elif self.takes("table"):
            substrate = lookup(self.pick(*DATABASE))
        return fr.Stack(self.lattice, self.items(), cover=self.pick(1.0, 1.0, 1.77), substrate=substrate)

    def truncation(self):
        rule = {"factorization": self.pick("auto", "auto", "auto", "auto", "laurent", "normal")}
        if self.lattice.is_line:
            return rule | {"orders": self.pick(3, 5, 8)}
        return rule | self.pick({"orders": 1}, {"harmonics": 13})
