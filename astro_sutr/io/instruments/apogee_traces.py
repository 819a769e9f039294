"""Fiber traces and profiles from the APOGEE pipelines."""

from typing import Any

import numpy as np
from astropy.io import fits
from scipy.interpolate import CubicSpline

from ...core.traces import NARROWEST, WIDEST, Traces
from ...solvers.base.layout import gauss_hermite
from ...support.exceptions import SutrError
from ...support.provenance import text
from ..fits.hdus import scan
from .apogee import hdf5

FIBERS = 300
HERMITE_OFFSETS = np.linspace(-7, 7, 141)  # widths; straight lines follow the profile to 0.1%
HERMITE_NODES = 9  # along a trace, for the width's slow change
EPSF_REACH, EPSF_STEP = 8, 0.125  # pixels
EPSF_COLUMNS = 64  # between nodes, over which a trace moves by a fraction of a pixel
EPSF_BAND = 4  # columns on either side of a node, which lower the flat's noise


def read_hdf5_traces(path: Any) -> Traces:
    """Read a ``traceMain`` or ``ar1Dcal`` file, whose centers count from 1."""
    with hdf5(path) as file:
        for key in ("regularized_trace_params", "trace_params"):
            if key in file and file[key].ndim == 3 and len(file[key]) == 3:
                _, centers, sigma = file[key][()]
                centers = np.where((sigma >= NARROWEST) & (sigma <= WIDEST), centers - 1, np.nan)
                # The widths scale a profile that is in another file.
                return Traces(centers, sigma=sigma, integrated=True, refine=True)
        if "extract_trace_centers" not in file:
            raise SutrError("it holds no traces; give a traceMain or ar1Dcal file.")
        kinds = file["fiberTypeList"][()] if "fiberTypeList" in file else None
        sky = None if kinds is None else [text(kind).lower().startswith("sky") for kind in kinds]
        return Traces(file["extract_trace_centers"][()] - 1, sky=sky)


def hermite_profile(path: Any, traces: Traces) -> dict[str, Any]:
    """Return what ``quartzTraceProfileParams`` changes in the traces of a ``traceMain`` file."""
    if traces.sigma is None or not traces.integrated or len(traces) != FIBERS:
        raise SutrError(f"a profile file goes with the {FIBERS} widths of a traceMain file.")
    with hdf5(path) as file:
        if "gh_0_height_coeffs" not in file:
            raise SutrError("it holds no profile; give a quartzTraceProfileParams file.")
        known = file["fiber_index"][()] + 1
        index = np.clip(np.arange(FIBERS) + 1, known.min(), known.max())
        names = [name for n in range(len(file)) if (name := f"gh_{n}_height_coeffs") in file]
        heights = np.array([np.polyval(file[name][()], index) for name in names])
    nodes = np.linspace(0, traces.centers.shape[1] - 1, HERMITE_NODES).round().astype(int)
    widths = np.where(np.isnan(traces.centers), 1, traces.sigma)[:, nodes, None]
    values = [
        gauss_hermite(HERMITE_OFFSETS * width, width, own[1:] / own[0])
        for width, own in zip(widths, heights.T, strict=True)
    ]
    return {"sigma": traces.sigma, "profile": (HERMITE_OFFSETS, values), "integrated": False}


def _epsf_table(row: Any, offsets: np.ndarray) -> np.ndarray:
    """Return one trace's profile (nodes, offsets) from its image, or NaN where that is empty."""
    centers, rows = np.asarray(row["CENT"], float), np.arange(row["LO"] - 2, row["HI"] + 3)
    image = np.pad(np.nan_to_num(np.reshape(row["IMG"], (-1, len(centers)))), ((2, 2), (0, 0)))
    nodes = np.linspace(0, len(centers) - 1, len(centers) // EPSF_COLUMNS + 2).round().astype(int)
    lit, table = np.flatnonzero(image.sum(axis=0) > 0), np.full((len(nodes), len(offsets)), np.nan)
    for k, node in enumerate(nodes if len(lit) else []):
        near = lit[np.argsort(np.abs(lit - node), kind="stable")[: 2 * EPSF_BAND + 1]]
        # Splines of the root follow a peak better, and never go negative.
        root = np.sqrt(np.maximum(image[:, near].mean(axis=1), 0))
        spline = CubicSpline(rows - centers[near].mean(), root, extrapolate=False)
        table[k] = np.nan_to_num(spline(offsets)) ** 2
    return table


def read_epsf_traces(path: Any) -> Traces:
    """Read an ``apEPSF`` file with its profiles; the fibers that it lacks keep their index."""
    if "NTRACE" not in scan(path)[0].header:
        raise SutrError(
            "it holds no traces; make some from a flat with find_traces (astro-sutr traces)."
        )
    offsets = np.arange(-EPSF_REACH, EPSF_REACH + EPSF_STEP / 2, EPSF_STEP)
    with open(path, "rb") as file, fits.open(file, memmap=False) as hdus:
        try:
            rows = {int(hdu.data["FIBER"][0]): hdu.data[0] for hdu in hdus[1:]}
            centers = np.full((max(FIBERS, max(rows) + 1), len(rows[max(rows)]["CENT"])), np.nan)
            centers[list(rows)] = [row["CENT"] for row in rows.values()]
            tables = {
                k: _epsf_table(row, offsets) for k, row in rows.items() if "IMG" in row.array.names
            }
        except (KeyError, IndexError, TypeError, ValueError):
            raise SutrError(
                "it is not an apEPSF file, with FIBER, CENT, LO, HI and IMG for each trace."
            ) from None
    sound, profile = (
        np.array([k for k, table in tables.items() if np.all(table.sum(axis=1) > 0)]),
        None,
    )
    if len(sound):  # A trace without a profile takes its neighbor's.
        nearest = sound[np.abs(sound - np.arange(len(centers))[:, None]).argmin(axis=1)]
        profile = offsets, np.array([tables[k] for k in nearest])
    return Traces(centers, profile=profile, missing=np.isnan(centers).all(axis=1))
