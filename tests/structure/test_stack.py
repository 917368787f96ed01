import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError, GainWarning, InputError
from fastrwa.results.stacks import stack_from_dict, stack_to_dict
from fastrwa.structure.units import from_k0, spectral_argument, to_k0

SQUARE = fr.Lattice.square(1.0)
TABLE = fr.Material.table(wavelength=[0.4, 0.6, 0.8], n=[1.6, 1.55, 1.53], k=[0.02, 0.01, 0.007])
BOX = [(0, 0), (0.4, 0), (0.4, 0.4), (0, 0.4)]


def everything():
    metal = fr.Material.lorentz([(1.1, 2.7, 0.4)], eps_inf=fr.Material.drude(9, 0.07))
    shapes = [
        fr.Pixels([[1, 2 + 1j], [3, 4]]),
        fr.Pixels(TABLE, fill=np.eye(3)),
        fr.Stripe(0.1, eps=metal),
        fr.Rectangle(np.array([0.1, 0.2]), angle_deg=10, eps=2 + 0.1j),
        fr.Circle(0.1, center=[0.1, 1 / 3], eps=fr.Material(2, mu=metal)),
        fr.Ellipse((0.1, 0.2), eps=fr.Material.tensor(xx=TABLE, yy=2, zz=3, xy=0.1j, yx=-0.1j)),
        fr.Polygon(BOX, holes=[[(0.1, 0.1), (0.2, 0.1), (0.2, 0.2)]], eps=TABLE.fit(wavelength=(0.5, 0.6))),
    ]
    layers = [
        fr.Layer(0.1, TABLE, shapes),
        fr.Repeat([fr.Repeat([fr.Layer(0.0, 2)], 2), fr.Layer(0.5, 3)], 3),
    ]
    return fr.Stack(SQUARE, layers, substrate=fr.Material.sellmeier([1.0], [0.01]))


def laboratory_sample():
    hall = fr.Conductivity([[fr.graphene(0.2, relaxation_time_ps=0.1), 1e-5], [-1e-5, 1e-4]])
    layers = [
        fr.Sheet(fr.PEC, [fr.Circle(0.3)], holes=[fr.Stripe(0.1)]),
        fr.Repeat([fr.Sheet(hall), fr.Sheet(fr.Conductivity.of_film(TABLE, 1e-3))], 2),
        fr.Layer(0.1, fr.Material(fr.Material.uniaxial(TABLE, 3, (1, 2, 3)), mu=np.diag([1, 2, 3]))),
        fr.Layer(1000, 2.25, coherent=False),
    ]
    return fr.Stack(SQUARE, layers, substrate=fr.PEC)


def test_sheets_tensors_and_incoherence_survive_json_pickle_and_fitting():
    stack = laboratory_sample()
    assert stack_from_dict(json.loads(json.dumps(stack_to_dict(stack)))) == pickle.loads(pickle.dumps(stack)) == stack
    fitted = stack.analytic((10.5, 12.5))
    assert fitted.features == stack.features == {"tensors", "sheets", "substrate", "incoherent"}
    assert (fitted.is_analytic, stack.is_analytic, everything().features) == (True, False, set())


def test_function_is_saved_by_its_name_and_never_stood_in_for():
    stack = fr.Stack(SQUARE, [], substrate=fr.Material.from_function(lambda x: 2 + x, of="energy", name="mine"))
    loaded = stack_from_dict(json.loads(json.dumps(stack_to_dict(stack))))
    with pytest.raises(InputError, match="mine.*Python function"):
        loaded.substrate.eps(energy=1)


def test_stack_is_a_value_that_survives_json_and_pickle():
    stack = everything()
    for copy in (
        stack_from_dict(json.loads(json.dumps(stack_to_dict(stack)))),
        pickle.loads(pickle.dumps(stack)),
    ):
        assert copy == stack == replace(stack)
        assert hash(copy) == hash(stack)
    assert len(stack.flat_layers) == 10
    assert stack.thickness == pytest.approx(1.6)


@pytest.mark.parametrize(
    "data",
    [
        None,
        {},
        {"type": "Stack"},
        {"type": "os.system"},
        {"type": ["Stack"]},
        {"type": "Layer", "thickness": 1},
    ],
)
def test_nonsense_is_not_a_stack(data):
    with pytest.raises(FileFormatError):
        stack_from_dict(data)


def test_analytic_stack_says_that_it_holds_fits():
    stack = fr.Stack(SQUARE, [fr.Repeat([fr.Layer(1, 2, [fr.Circle(0.1, eps=TABLE)])], 2)], substrate=TABLE)
    fitted = stack.analytic(to_k0("wavelength", [0.45, 0.55]))
    assert (stack.is_analytic, stack.fit_error) == (False, None)
    assert fitted.is_analytic
    assert 0 < fitted.fit_error < 5e-3
    assert everything().analytic((10.5, 12.5)).is_analytic


def test_layer_without_contrast_is_uniform():
    assert fr.Layer(1, 2, [fr.Circle(0.1, eps=fr.Material(2.0))]).uniform_material == fr.Material(2)
    assert fr.Layer(1, 2, [fr.Circle(0.1, eps=3)]).uniform_material is None
    assert fr.Layer(1, 2, [fr.Pixels(np.linspace(2, 3, 50))]).uniform_material is None
    assert fr.Layer(1, fr.Material(np.diag([2, 2, 3]))).uniform_material is None


def test_gain_is_not_warned_of_again_after_a_library_touches_the_filters():
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        for gain in (0.1, 0.2, 0.3):
            fr.Stack(SQUARE, [fr.Layer(1, 2 - 1j * gain)])
            warnings.simplefilter("ignore", DeprecationWarning)
    assert len(caught) == 1


def test_gain_is_warned_of_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        fr.Stack(SQUARE, [fr.Layer(1, fr.Material.tensor(xx=2, yy=2, zz=2, xy=0.1j, yx=-0.1j))])
        assert not caught
        fr.Stack(SQUARE, [fr.Layer(1, 2 - 0.1j), fr.Layer(1, 2 - 0.2j)])
        fr.Stack(SQUARE, [fr.Layer(1, 2 - 0.3j)])
    assert [warning.category for warning in caught] == [GainWarning]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fr.Layer(-0.1), "thickness is -0.1"),
        (lambda: fr.Layer(np.nan), "thickness is nan"),
        (lambda: fr.Layer(1, np.inf), "eps is inf"),
        (lambda: fr.Layer(1, 0), "eps is 0"),
        (lambda: fr.Layer(1, "gold"), "Material"),
        (lambda: fr.Layer(1, 2, fr.Circle(1, eps=2)), "list"),
        (lambda: fr.Layer(1, 2, [fr.Circle(1)]), "no eps"),
        (lambda: fr.Layer(1, 2, [fr.Circle(1, eps=1)], coherent=False), "needs phases"),
        (lambda: fr.Layer(1, 2, coherent="no"), "True or False"),
        (lambda: fr.Sheet(1e-3, [fr.Circle(1, eps=2)]), "only an outline"),
        (lambda: fr.Sheet(TABLE), "of_film"),
        (lambda: fr.Sheet(np.eye(3)), "2 x 2"),
        (lambda: fr.Rectangle((0.1, -1), eps=2), r"size\[1\]"),
        (lambda: fr.Circle(0.1, center=0.2, eps=2), "center"),
        (lambda: fr.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)], eps=2), "crosses"),
        (lambda: fr.Polygon([(0, 0), (1, 1), (0, 0)], eps=2), "at least 3"),
        (lambda: fr.Polygon(BOX, holes=[[(1, 1), (2, 1), (2, 2)]], eps=2), "holes"),
        (lambda: fr.Pixels([[1, np.nan]]), r"eps\[0, 1\]"),
        (lambda: fr.Pixels(2, fill=[1.5]), "fill"),
        (lambda: fr.Repeat([], 1.5), "count"),
        (lambda: fr.Lattice((1, 1), (2, 2)), "parallel"),
        (lambda: fr.Lattice.line(0), "period"),
        (lambda: fr.Stack(0.3, []), "Lattice"),
        (lambda: fr.Stack(fr.Lattice.line(1), [fr.Layer(1, 1, [fr.Circle(0.1, eps=2)])]), "line lattice"),
        (lambda: fr.Stack(fr.Lattice.hexagonal(1), [fr.Layer(1, 1, [fr.Stripe(0.1, eps=2)])]), "Stripe"),
        (lambda: fr.Stack(SQUARE, [], cover=fr.Material(np.diag([1, 2, 3]))), "cover is anisotropic"),
        (lambda: spectral_argument(), "none"),
        (lambda: spectral_argument(1, 2), "energy= and wavelength="),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_spectral_axes_agree():
    k0 = to_k0("energy", 1.0)
    assert from_k0("wavelength", k0) == pytest.approx(1.239841984)
    assert to_k0("frequency", 1 / 1.239841984) == pytest.approx(k0)


def test_reciprocal_vectors_are_dual():
    lattice = fr.Lattice((0.3, 1.1), (0.9, 0.1))
    assert lattice.reciprocal @ np.transpose([lattice.a1, lattice.a2]) == pytest.approx(2 * np.pi * np.eye(2))
