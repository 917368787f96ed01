import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError

LINE, SQUARE = fr.Lattice.line(0.5), fr.Lattice.square(0.5)
GOLD = fr.Material(-11.7 + 1.26j)
POINT = {"wavelength": 0.633, "theta_deg": 20, "phi_deg": 30}


def solver(lattice, layer, *more, **options):
    return fr.Solver(fr.Stack(lattice, [layer, *more], substrate=2.25), **options)


@pytest.mark.parametrize(
    ("lattice", "shape", "options"),
    [
        (LINE, lambda eps: fr.Stripe(0.2, eps=eps), {"orders": 20}),
        (LINE, lambda eps: fr.Stripe(0.2, eps=eps), {"orders": 6, "factorization": "laurent"}),
        (SQUARE, lambda eps: fr.Rectangle((0.2, 0.3), eps=eps), {"orders": 2, "factorization": "li"}),
        (SQUARE, lambda eps: fr.Circle(0.15, eps=eps), {"harmonics": 21, "factorization": "normal"}),
    ],
)
def test_a_trace_of_loss_beside_gold_absorbs_what_it_takes_from_a_lossless_twin(lattice, shape, options):
    """Beside a lossless metal the background is the only absorber, so the flux alone gives its share."""
    alone = solver(lattice, fr.Layer(0.1, 2 + 0.1j, [shape(-11.7)]), **options).layer_absorptance("p", **POINT)[0]
    beside = solver(lattice, fr.Layer(0.1, 2 + 0.1j, [shape(-11.7 + 1e-9j)]), **options)
    assert beside.material_absorptance("p", 0, **POINT) == pytest.approx([alone, 0], abs=1e-6)


def test_gold_ridge_in_a_dye_converges_and_sums_to_the_layer():
    layer = fr.Layer(0.1, 2 + 0.1j, [fr.Stripe(0.2, eps=GOLD)])
    coarse, fine = (solver(LINE, layer, orders=n).material_absorptance("p", 0, **POINT) for n in (20, 50))
    assert coarse / coarse.sum() == pytest.approx(fine / fine.sum(), rel=0.02)
    assert coarse.sum() == pytest.approx(solver(LINE, layer, orders=20).spectrum(**POINT).absorptance("p"), abs=1e-12)


def test_shares_for_e_along_the_ridges_match_the_integral_of_the_field():
    grating = solver(LINE, fr.Layer(0.1, 2 + 0.1j, [fr.Stripe(0.2, eps=GOLD)]), orders=10, factorization="li")
    fields, (nodes, weights) = grating.fields("s", wavelength=0.633), np.polynomial.legendre.leggauss(60)
    expected = [
        2 * np.pi / 0.633 * loss * half * 0.05 / 0.5 * weights @ intensity @ weights
        for loss, centre, half in ((0.1, 0.25, 0.15), (1.26, 0.0, 0.1))
        for intensity in [fields.at(centre + half * nodes[:, None], 0, 0.05 + 0.05 * nodes).intensity]
    ]
    assert grating.material_absorptance("s", 0, wavelength=0.633) == pytest.approx(expected, rel=1e-8)


def test_magnetic_loss_tensors_images_and_slides_are_shared_out():
    slide, point = fr.Layer(500, 2.25, coherent=False), POINT | {"thickness": {0: [0.1, 0.2]}}
    crystal, ferrite = fr.Material.uniaxial(3 + 0.2j, 4 + 0.05j, (1, 1, 1)), fr.Material(2, mu=1.2 + 0.1j)
    drawn = fr.Layer(0.1, ferrite, [fr.Stripe(0.25, eps=crystal, center=0.125)])
    image = fr.Layer(0.1, ferrite, [fr.Pixels(crystal, fill=[0, 1])])
    shares = [solver(LINE, each, slide, orders=8).material_absorptance("left", 0, **point) for each in (drawn, image)]
    assert shares[0] == pytest.approx(shares[1], abs=1e-10)
    assert shares[0] == pytest.approx(
        solver(LINE, drawn, slide, orders=25).material_absorptance("left", 0, **point), rel=3e-3
    )
    with pytest.raises(InputError, match="position of a Layer"):
        solver(LINE, drawn, orders=1).material_absorptance("s", 1, wavelength=1)
