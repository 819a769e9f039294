"""One page on a detector's calibration."""

import textwrap

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.polynomial.polynomial import polyval

from ..core.detector import DEFECTS, Detector
from ..support import arguments
from ..support.types import Path
from .curves import new_figure

MOST_MARKS = 3000  # of each kind of bad pixel


def _blank(ax: Axes, title: str, words: str = "Not known") -> None:
    ax.set(title=title, xticks=[], yticks=[])
    ax.text(0.5, 0.5, words, ha="center", color="0.4", transform=ax.transAxes)


def _show_map(ax: Axes, title: str, value: u.Quantity | None) -> None:
    if value is None or not value.ndim:
        _blank(ax, title, "Not known" if value is None else f"{value:.4g} everywhere")
        return
    low, high = np.nanpercentile(value.value, [1, 99])
    picture = ax.imshow(value.value, origin="lower", aspect="auto", vmin=low, vmax=high)
    ax.figure.colorbar(picture, ax=ax, label=str(value.unit))
    ax.set(title=title, xlabel="Column", ylabel="Row")


def _show_defects(ax: Axes, detector: Detector) -> None:
    if detector.mask is None:
        _blank(ax, "Bad pixels")
        return
    kinds = {name: getattr(detector, name) for name in DEFECTS}
    kinds = {name: bad for name, bad in kinds.items() if bad is not None}
    kinds["other"] = detector.mask & ~np.any(
        [np.zeros_like(detector.mask), *kinds.values()], axis=0
    )
    for name, bad in kinds.items():
        if name != "other" or bad.any():
            y, x = np.nonzero(bad)
            step = len(y) // MOST_MARKS + 1
            ax.plot(x[::step], y[::step], ".", ms=2, label=f"{len(y):,} {name}")
    rows, columns = detector.mask.shape
    ax.set(title="Bad pixels", xlabel="Column", ylabel="Row", xlim=(0, columns), ylim=(0, rows))
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=3,
        fontsize=7,
        markerscale=4,
        frameon=False,
        columnspacing=0.3,
        handletextpad=0,
    )


def _show_linearity(ax: Axes, detector: Detector) -> None:
    if detector.linearity is None:
        _blank(ax, "Linearity")
        return
    terms = detector.linearity.reshape(len(detector.linearity), -1)
    x = np.linspace(0, 2**15 if detector.linear_to is None else detector.linear_to.value, 101)[1:]
    curves = 100 * (polyval(x, terms[:, :: terms.shape[1] // MOST_MARKS + 1]) / x - 1)
    low, middle, high = np.nanpercentile(curves, [5, 50, 95], axis=0)
    ax.fill_between(x, low, high, alpha=0.3)
    ax.plot(x, middle)
    ax.set(title="Linearity", xlabel="Counts above reset (adu)", ylabel="Correction (%)")


def _show_persistence(ax: Axes, detector: Detector) -> None:
    if (law := detector.persistence) is None:
        _blank(ax, "Persistence")
        return
    fluence = np.linspace(0, 1, 50) * law.fluence[-1]
    for since in [100, 300, 1000] * u.s:
        ax.plot(fluence.value / 1000, law.at(fluence, since).value, label=f"after {since:.0f}")
    ax.set(title="Persistence", xlabel="Fluence (1000 electrons)", ylabel="electron / s")
    ax.legend(fontsize=8)


def summary(detector: Detector) -> list[str]:
    """Return a line for each figure that is known."""
    lines = []
    for name in ("gain", "read_noise", "dark", "saturation"):
        if (value := getattr(detector, name)) is not None:
            label = name.replace("_", " ").capitalize()
            lines.append(f"{label}: {np.nanmedian(value):.{5 if name == 'saturation' else 3}g}")
    if detector.coupling is not None:
        lines.append(f"Coupling: {detector.coupling:.2%} to each neighbor")
    if detector.settling is not None:
        lines.append(f"Settling after reset: {detector.settling[1][-1]:.1f}")
    if detector.mask is not None:
        lines.append(f"Masked: {detector.mask.mean():.2%} of the pixels")
    if (law := detector.persistence) is not None:
        lines.append(f"Persistence: power {law.power:.2f}, to {law.error:.0%}")
    cubes = detector.provenance.get("cubes", {})
    return lines + [", ".join(f"{len(items)} {name}" for name, items in cubes.items())] * bool(
        cubes
    )


def detector_sheet(detector: Detector | Path, *, figure: Figure | None = None) -> Figure:
    """Draw one page on a detector: its maps, linearity, persistence and what is not known.

    Parameters
    ----------
    detector : `~astro_sutr.Detector` or path-like
        From `~astro_sutr.calibrate_detector`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
    """
    detector = arguments.stored("detector", detector, Detector)
    figure = (
        new_figure((11.7, 8.3)) if figure is None else arguments.instance("figure", figure, Figure)
    )
    axes = figure.subplots(3, 3).ravel()
    for ax, name in zip(axes, ("gain", "read_noise", "dark", "saturation"), strict=False):
        _show_map(ax, name.replace("_", " ").capitalize(), getattr(detector, name))
    for ax, show in zip(
        axes[4:], (_show_defects, _show_linearity, _show_persistence), strict=False
    ):
        show(ax, detector)
    unknown = [textwrap.fill(f"{name}: {why}", 52) for name, why in detector.undetermined.items()]
    for ax, title, lines, size in (
        (axes[7], "Medians", summary(detector), 9),
        (axes[8], "Not determined", unknown or ["Nothing is missing."], 8),
    ):
        ax.set_axis_off()
        ax.set_title(title, loc="left")
        ax.text(
            0,
            1,
            "\n".join(lines),
            va="top",
            size=size,
            linespacing=1.4,
            parse_math=False,
            in_layout=False,
        )
    return figure
