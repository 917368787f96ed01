"""From the user's coordinates to the frame in which the kernels solve a stack, and back."""

import numpy as np

from fastrwa.exact.symmetry import ALONG_X, Frame, rotated
from fastrwa.fmm.ports import Ports, field_scales, turn_frames
from fastrwa.kernels.solver.waves import CLEAR, NONE, least_direction

# |k + G| below this fraction of |G| is rounding, and has no direction of its own.
_NO_DIRECTION = 1e-14
_X_ALONE = np.array([1.0, 0.0])


def k_in_frame(k: np.ndarray, frame: Frame) -> np.ndarray:
    return rotated(k, frame.axis) * _X_ALONE if frame.mirrors else k


def restore_origin(matrix: np.ndarray, ports: Ports, vectors: np.ndarray, frame: Frame) -> None:
    """In place, refer the phases of matrix (P, 2·ports, 2·inputs) to the user's origin. vectors: G of all harmonics."""
    if frame.origin != (0.0, 0.0):
        phase = np.exp(1j * (vectors[ports.harmonic] @ frame.origin)).repeat(2)
        with np.errstate(all="ignore"):
            matrix *= phase.conj()[:, None] * phase[: matrix.shape[2]]


def has_user_directions(
    k: np.ndarray, ports: Ports, vectors: np.ndarray, frame: Frame, azimuth: np.ndarray | None
) -> bool:
    """Whether s and p are already the user's. The kernels take p along the frame's x for an order with no direction."""
    direction = least_direction(k, vectors, ports.harmonic)
    if direction == NONE:
        return frame.axis == ALONG_X and (azimuth is None or not np.count_nonzero(azimuth - 1))
    return direction == CLEAR


@np.errstate(all="ignore")
def restore_directions(
    matrix: np.ndarray,
    admittance: np.ndarray,
    k: np.ndarray,
    ports: Ports,
    vectors: np.ndarray,
    frame: Frame,
    azimuth: np.ndarray | None,
    cartesian: bool,
) -> None:
    """In place, turn the orders that have no direction to `azimuth`, or if `cartesian`, all of them to x."""
    vectors = vectors[ports.harmonic]
    lateral = k_in_frame(k, frame) @ [1, 1j]
    turned = rotated(vectors, frame.axis).copy()
    turned[np.abs(turned) <= _NO_DIRECTION * np.abs(vectors).sum(axis=1, keepdims=True)] = 0.0
    lateral = lateral[:, None] + turned @ [1, 1j]
    length = np.abs(lateral)
    wanted = np.full(length.shape, True) if cartesian else length <= _NO_DIRECTION * np.hypot(*vectors.T)
    rows = slice(None) if cartesian else np.flatnonzero(wanted.any(axis=1))
    if not wanted.any():
        return
    direction = np.where(length > 0, lateral / length, 1.0) * complex(*frame.axis)
    target = 1.0 if azimuth is None or cartesian else azimuth[:, None]
    turn, wanted = np.where(wanted, target / direction, 1.0)[rows], wanted[rows]
    outgoing, incoming = (np.where(wanted, scale, 1.0) for scale in field_scales(ports, admittance[rows]))
    part, incoming = matrix[rows], incoming[:, None, : ports.inputs]
    part[:, 1::2] *= outgoing[:, :, None]
    part[:, :, 1::2] /= incoming
    turn_frames(part, turn)
    if not cartesian:
        part[:, 1::2] /= outgoing[:, :, None]
        part[:, :, 1::2] *= incoming
        matrix[rows] = part
