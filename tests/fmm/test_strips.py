"""The Fourier coefficients of plain lines, against a sum over fine samples."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.strips import Strips

PERIOD, REACH, SAMPLES = 0.5, 2, 200_000


@pytest.mark.parametrize("seed", range(4))
def test_stripes_that_overlap_and_wrap_are_painted_in_order(seed):
    rng, x = np.random.default_rng(seed), ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5) * PERIOD
    widths = np.sort(rng.uniform(0.02, 1.3 * PERIOD, 3))[::-1]
    stripes = [fr.Stripe(width, eps=2.0 + i, center=rng.uniform(-1, 1)) for i, width in enumerate(widths)]
    eps = np.ones(SAMPLES)
    for i, stripe in enumerate(stripes):
        eps[(x - stripe.center + stripe.width / 2) % PERIOD < stripe.width] = 2.0 + i
    expected = np.exp(-2j * np.pi * np.outer(np.arange(-2 * REACH, 2 * REACH + 1), x) / PERIOD) @ eps / SAMPLES
    strips = Strips(Pieces(fr.Layer(0.1, 1.0, stripes)), fr.Lattice.line(PERIOD), (REACH, 0))
    np.testing.assert_allclose(strips.table(np.arange(1.0, 5.0))[:, 0], expected, atol=10 / SAMPLES)
