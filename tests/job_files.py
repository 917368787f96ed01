"""Small jobs, and fresh processes to run them in."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import fastrwa as fr

ROOT = Path(__file__).parents[1]
GRATING = """
title = "A grating"

[parameters]
width = ["200 nm", "300 nm", "400 nm"]

[structure]
lattice = { line = "0.6 µm" }
substrate = { n = 1.5 }

[[structure.layers]]
thickness = "150 nm"
shapes = [{ type = "stripe", width = "$width", eps = 4 }]

[solver]
orders = [3, 0]

[spectrum]
energy = { start = "1500 meV", stop = "2 eV", count = 11 }
theta_deg = ["0 deg", "30 deg"]
"""
FILM = {
    "structure": {"lattice": {"line": 1.0}, "layers": [{"thickness": 0.5, "eps": 9.0}]},
    "spectrum": {"frequency": {"start": 0.2, "stop": 1.0, "count": 9}},
}


def changed(tables, **changes):
    """A copy of a job's tables with some replaced; None removes one."""
    return {name: table for name, table in (copy.deepcopy(tables) | changes).items() if table is not None}


def grating_solver(width, depth=0.15):
    layer = fr.Layer(depth, shapes=[fr.Stripe(width=width, eps=4.0)])
    return fr.Solver(fr.Stack(fr.Lattice.line(0.6), [layer], substrate=2.25), orders=(3, 0))


def film_transmittance(frequency, thickness=0.5, index=3.0):
    """Airy's formula, for a film in vacuum at normal incidence."""
    return 1 / (1 + ((index - 1 / index) / 2 * np.sin(2 * np.pi * frequency * index * thickness)) ** 2)


def film_solver():
    return fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.5, 9.0)]))


def film_poles():
    """Two, both at the frequency (1 - i·ln(2)/π) / 3."""
    return fr.find_poles(film_solver(), frequency=(0.2, 0.5), max_decay=0.2)


def contents(path):
    sweep = fr.load(path)
    return {name: sweep[name] for name in sweep.coordinates | sweep.variables} | sweep.tally._asdict()


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(ROOT)} | variables


def python(*arguments, folder, before=(), **variables):
    """Run Python to its end, which must be a good one."""
    command = [*before, sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, env=environment(**variables), capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done
