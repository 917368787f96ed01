"""Axes and their labels."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {
    "energy": "energy (eV)",
    "wavelength": "wavelength (µm)",
    "frequency": "frequency (1/µm)",
    "kx": "$k_x$ (rad/µm)",
    "ky": "$k_y$ (rad/µm)",
    "distance": "distance along the path (rad/µm)",
    "theta_deg": "θ (degrees)",
    "phi_deg": "φ (degrees)",
    "parameter": "parameter",
}


def given_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
