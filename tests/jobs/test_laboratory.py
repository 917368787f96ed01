"""Job files with slides, crystals and sheets, and the readings of instruments."""

import tomllib

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError

JOB = """
[parameters]
slide = ["0.5 mm", "1 mm"]

[materials]
nematic = { uniaxial = { ordinary = 2.25, extraordinary = 2.89 }, rotated = [{ axis = "y", angle_deg = 40 }] }

[structure]
lattice = { line = "600 nm" }
substrate = { uniaxial = { ordinary = 3.1, extraordinary = 3.0, axis = [1, 1, 0] } }
layers = [
  { thickness = "200 nm", shapes = [{ type = "stripe", width = "300 nm", eps = "nematic" }] },
  { conductivity = { graphene = { fermi_energy = "200 meV", relaxation_time_ps = "250 fs" } } },
  { thickness = "$slide", eps = "2.3+1e-4j", coherent = false },
]

[solver]
orders = 3

[spectrum]
wavelength = { start = "600 nm", stop = "700 nm", count = 4 }
theta_deg = 20
phi_deg = 30
polarizations = ["left"]
orders = [-1]
quantities = ["transmittance", "delta_deg", "circular_dichroism", "reflection_mueller", "transmission_stokes"]
"""


def test_job_gives_what_the_same_stack_gives_in_python(tmp_path):
    fr.jobs.run(tomllib.loads(JOB), tmp_path / "result.h5")
    sweep = fr.load(tmp_path / "result.h5")
    layers = [
        fr.Layer(0.2, 1, [fr.Stripe(0.3, eps=fr.Material.uniaxial(2.25, 2.89).rotated("y", 40))]),
        fr.Sheet(fr.graphene(0.2, relaxation_time_ps=0.25)),
        fr.Layer(1000, 2.3 + 1e-4j, coherent=False),
    ]
    stack = fr.Stack(fr.Lattice.line(0.6), layers, substrate=fr.Material.uniaxial(3.1, 3.0, (1, 1, 0)))
    wavelength = np.linspace(0.6, 0.7, 4)[:, None]
    spectrum = fr.Solver(stack, orders=3).spectrum(
        wavelength=wavelength, theta_deg=20, phi_deg=30, thickness={2: [500, 1000]}
    )
    for name, expected in {
        "transmittance_left_order_-1_0": spectrum.transmittance("left", -1),
        "delta_deg": spectrum.delta_deg(),
        "circular_dichroism": spectrum.circular_dichroism(),
        "reflection_mueller_23": spectrum.reflection_mueller()[..., 1, 2],
        "transmission_stokes_left_3": spectrum.transmission_stokes("left")[..., 3],
    }.items():
        assert sweep[name] == pytest.approx(expected, abs=1e-10), name
    spectrum.save(tmp_path / "spectrum.h5")
    loaded = fr.load(tmp_path / "spectrum.h5")
    assert loaded.stack == stack and (loaded.reflection_mueller(-1) == spectrum.reflection_mueller(-1)).all()


def test_phase_across_a_slide_is_refused_before_the_job_runs(tmp_path):
    with pytest.raises(InputError, match="no fixed phase"):
        fr.jobs.run(tomllib.loads(JOB.replace('"delta_deg"', '"reflection_phase"')), tmp_path / "result.h5")
    assert not (tmp_path / "result.h5").exists()


def test_group_delay_of_a_matched_slab_is_its_time_of_flight(tmp_path):
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": 3, "eps": {"eps": 2, "mu": 2}}]}
    task = {"wavelength": [1, 2], "polarizations": ["s"], "quantities": ["transmission_group_delay"]}
    fr.jobs.run({"structure": structure, "spectrum": task}, tmp_path / "result.h5")
    assert fr.load(tmp_path / "result.h5")["transmission_group_delay_s"] == pytest.approx([6 / 0.299792458] * 2)
