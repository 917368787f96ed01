"""Axes and their labels."""

from typing import TYPE_CHECKING, Any

from matplotlib.ticker import AutoLocator, MaxNLocator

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


class _SpacedLocator(MaxNLocator):
    """Matplotlib leaves room for labels of three digits, and "-0.075" takes five."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        self.set_params(nbins=min(max(self.axis.get_tick_space() * 3 // 5, 1), 9))  # type: ignore[union-attr]
        return super().tick_values(vmin, vmax)


def space_ticks(ax: "Axes") -> None:
    """Keep the labels along x apart, unless the ticks are the user's own."""
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        ax.xaxis.set_major_locator(_SpacedLocator(steps=[1, 2, 5, 10], min_n_ticks=2))
