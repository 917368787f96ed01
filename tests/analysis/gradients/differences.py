"""Central differences of the exact solver, for every parameter that a stack has."""

import dataclasses
import warnings

import numpy as np

import fastrwa as fr
from fastrwa.errors import GainWarning

TOLERANCE = 1e-6
_GEOMETRY = ("thickness", "width", "size", "radius", "radii", "center", "angle_deg", "vertices", "fill")


def _tensor(entries, step):
    """The 1, 5 or 9 entries with constants added, as `Material` takes them."""
    entries = list(map(_plus, entries, np.broadcast_to(np.ravel(step), len(entries))))
    if len(entries) == 5:
        return [[*entries[:2], 0], [*entries[2:4], 0], [0, 0, entries[4]]]
    return entries[0] if len(entries) == 1 else [entries[:3], entries[3:6], entries[6:]]


def _entries(material):
    mu = material.permeability
    return {"eps": material.permittivity, "mu": mu if isinstance(mu, tuple) else (mu,)}


def _shifted(material, name, step):
    """A material with constants added to its ε or μ."""
    if not isinstance(material, fr.Material):
        return np.add(material, step)
    return fr.Material(
        **{kind: _tensor(part, step if kind == name else 0) for kind, part in _entries(material).items()}
    )


def _plus(part, step):
    name = "value" if hasattr(part, "value") else "background"
    return dataclasses.replace(part, **{name: getattr(part, name) + complex(step)})


def _material_parameters(item, field):
    material = getattr(item, field)
    shapes = {"eps": np.shape(material)}
    if isinstance(material, fr.Material):
        kinds = [] if material is fr.PEC else ["eps", "mu"] if material.is_magnetic and field == "eps" else ["eps"]
        shapes = {kind: {1: (), 5: (5,), 9: (3, 3)}[len(_entries(material)[kind])] for kind in kinds}
    for kind, shape in shapes.items():
        for suffix, unit in (("", 1), ("_imag", 1j)):

            def change(step, kind=kind, unit=unit):
                return dataclasses.replace(item, **{field: _shifted(material, kind, unit * step)})

            yield (field if kind == "eps" else kind) + suffix, shape, change


def parameters(item):
    """(name, shape, function from a step of that shape to the changed item), found from the item's own fields."""
    for field in (field.name for field in dataclasses.fields(item)):
        value = getattr(item, field)

        def put(new, field=field):
            return dataclasses.replace(item, **{field: new})

        if field in ("eps", "cover", "substrate"):
            yield from _material_parameters(item, field)
        elif field == "conductivity" and not item.is_perfect:
            for suffix, unit in (("", 1), ("_imag", 1j)):

                def change(step, value=value, put=put, unit=unit):
                    entries = list(map(_plus, value.entries, unit * np.ravel(step)))
                    return put(entries[0] if len(entries) == 1 else [entries[:2], entries[2:]])

                yield field + suffix, () if len(value.entries) == 1 else (2, 2), change
        elif field in _GEOMETRY and value is not None:
            yield field, np.shape(value), lambda step, value=value, put=put: put(np.add(value, step))
        elif field in ("layers", "shapes", "holes"):
            for i, part in enumerate(value):
                moved = [("", np.shape(part), np.array(part).__add__)] if field == "holes" else parameters(part)
                for name, shape, change in moved:

                    def within(step, i=i, value=value, put=put, change=change):
                        return put([*value[:i], change(step), *value[i + 1 :]])

                    yield f"{field}[{i}].{name}".rstrip("."), shape, within


def read(gradient, name):
    """What `gradient.<name>` is in a program."""
    for step in name.split("."):
        attribute, _, index = step.partition("[")
        gradient = getattr(gradient, attribute)
        gradient = gradient[int(index[:-1])] if index else gradient
    return gradient


def central(function, step):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GainWarning)
        return (function(step) - function(-step)) / (2 * step)


def slope(function, step):
    """The central difference, extrapolated to a step of zero."""
    return (4 * central(function, step) - central(function, 2 * step)) / 3


def errors(solver, gradient, evaluate, rng, step=1e-4, only=lambda name: True):
    """The relative error for each parameter that has a derivative, along a random direction if it is an array."""
    found, scale = {}, max(np.abs(gradient.value).max(), 0.01)
    for name, shape, change in parameters(solver.stack):
        if name in gradient.not_differentiable or not only(name):
            continue
        direction = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        actual = np.tensordot(read(gradient, name), direction, len(shape))
        unit = 1 if name.rpartition(".")[2].startswith((*_GEOMETRY[:6], "vertices", "holes")) else 5
        unit *= 1e-3 if "conductivity" in name else 1
        # The cheapest that agrees. A step is too long if it nears a threshold or takes one edge across another.
        for rule, length in ((central, min(step, 2e-5)), (slope, step), (slope, step / 10), (slope, step / 100)):
            size = unit * length
            expected = rule(lambda h, c=change, d=direction: evaluate(solver.with_stack(c(h * d))), size)
            # Differences are rounded to about 1e-13 of the value over the step, which limits them near a zero slope.
            found[name] = np.abs(actual - expected).max() / max(np.abs(expected).max(), 1e-7 * scale / size)
            if found[name] < TOLERANCE:
                break
    return found


def assert_matches(solver, gradient, evaluate, rng, **options):
    np.testing.assert_allclose(gradient.value, evaluate(solver), rtol=1e-9, atol=1e-12)
    found = errors(solver, gradient, evaluate, rng, **options)
    assert found
    wrong = {name: error for name, error in found.items() if not error < TOLERANCE}
    assert not wrong, wrong


def check_spectrum(solver, quantity, polarization, rng, arguments=None, options=None, **points):
    """Compare `fr.gradient` with differences of `Solver.spectrum`, and return it."""
    arguments = arguments or {}
    gradient = fr.gradient(solver, quantity, polarization, **arguments, **points)

    def evaluate(changed):
        return getattr(changed.spectrum(**points), quantity)(polarization, **arguments)

    assert_matches(solver, gradient, evaluate, rng, **(options or {}))
    return gradient
