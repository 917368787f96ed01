"""The power that each item of a stack absorbs: the difference of the flux through its two faces."""

from typing import Any

import numpy as np

from fastrwa.exact.batches import LARGE, batches, flat_points
from fastrwa.exact.fields.incident import is_grazing
from fastrwa.fmm.basis import flux
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.backend.threads import run_tasks
from fastrwa.results.points import Points, beyond_light_line
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import jones_vector


def layer_absorptance(
    discretization: Discretization, points: Points, polarization: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, layers), and the points (*shape) that failed."""
    mixed = isinstance(polarization, str) and polarization == "unpolarized"
    s, p = np.array([jones_vector(each) for each in (("s", "p") if mixed else (polarization,))]).T
    stack, side, count = discretization.setup.stack, side_index(points.side), len(discretization.harmonics)
    shares = np.zeros((*points.shape, len(stack.layers)))
    for flat in flat_points(points, 2**16):
        found = np.zeros((len(flat.k0), len(stack.layers)))

        def work(task: tuple[slice, slice], flat: Any = flat, found: np.ndarray = found) -> None:
            part, solved = task
            swept = {} if flat.thickness is None else dict(zip(points.thickness, flat.thickness[part].T, strict=True))
            with np.errstate(all="ignore"):
                at = discretization.at(flat.k0[solved], flat.k[solved], flat.azimuth[solved], thickness=swept)
                claddings: list[Any] = [at.cladding(0), at.cladding(1)]
                incoming = np.zeros((len(at.basis.k0), 2 * count, len(s)), dtype=complex)
                incoming[:, count // 2 :: count] = [p, s] / np.sqrt(
                    claddings[side].admittance[:, count // 2 :: count, None]
                )
                waves = at.cascade(claddings).illuminate(*((incoming, None) if side == 0 else (None, incoming)))
                fluxes = np.array(np.broadcast_arrays(*(flux(plane).mean(axis=1) for plane in waves.planes)))
                found[part] = np.where(is_grazing(claddings[side], count // 2), 0, fluxes[:-1] - fluxes[1:]).T

        tasks = batches(np.column_stack(flat[1:4]), 2 * count, flat.thickness is not None)
        run_tasks(work, list(tasks), threads, 2 * count >= LARGE)
        shares.reshape(shares[..., :0].size or int(np.prod(points.shape)), -1)[flat.where] = found
    failed = np.asarray(~np.isfinite(shares).all(axis=-1))
    if (dark := beyond_light_line(stack, points)) is not None:
        shares[dark], failed[dark] = np.nan, False
    return shares, failed
