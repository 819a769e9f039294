"""The paper's numbers beside ours."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from . import experiments as run
from . import figures

DRAWS, QUICK_DRAWS = 1000, 100

# The scatter of the median of 100 unit Gaussians, which the paper subtracts from each bias.
NOISE = np.sqrt(np.pi / 2 / run.PIXELS)


def excess_bias(pulls: np.ndarray) -> np.ndarray:
    """Return the paper's measure of bias, (amplitudes, fluxes): scatter beyond the noise."""
    return pulls.std(axis=1) - NOISE


def _threshold(bias: dict[str, np.ndarray]) -> float:
    """Return the amplitude at which the constant model's median bias passes 95% of the other's."""
    typical = np.median(bias["constant"], axis=1)
    return float(np.interp(np.percentile(bias["variable"], 95), typical, run.SMALL))


def _lowest(good: np.ndarray) -> float:
    """Return the lowest flux level from which on all are good."""
    return float(np.append(run.LEVELS, np.inf)[np.flatnonzero(~good).max(initial=-1) + 1])


def _rows(results: dict[str, Any]) -> list[tuple[str, str, float, float, float]]:
    """Return each claim, the paper's value, ours, and the range that counts as agreement."""
    single, levels, bias, gibbs = (results[key] for key in ("single", "clipped", "bias", "gibbs"))
    excess = excess_bias(bias["constant"])
    ten_percent = np.exp(np.interp(np.log(10), -np.log(levels["error"]), np.log(run.LEVELS)))
    linear, sampled = gibbs["linear"], gibbs["moved"].bvector
    free = linear.error > 0
    shift = np.abs(sampled.value - linear.value)[free] / linear.error[free]
    width = np.abs(sampled.error[free] / linear.error[free] - 1)
    extreme = np.percentile(np.abs(bias["constant"][-1]), 95, axis=0).max() - 1.96 * NOISE
    return [
        ("Iterations to converge to 1e-10", "under 5", np.median(single["iterations"]), 3, 7),
        ("Error inflation, constant flux", "3.91", np.median(single["inflation"]), 3.1, 4.7),
        ("S/N lost by equal weights (%)", "8", 100 * np.median(single["loss"]), 6, 10),
        ("Flux for 10% errors on b (e/read)", "30 to 40", ten_percent, 25, 50),
        (
            "Lowest flux for a sound b (e/read)",
            "10",
            _lowest(np.abs(levels["chi2"] - 1) < 0.12),
            0,
            20,
        ),
        (
            "Lowest flux for unbiased fluxes (e/read)",
            "30",
            _lowest(np.abs(levels["pull"]) < 0.08),
            0,
            40,
        ),
        ("Constant-flux bias, amplitude 0.3 (sigma)", "0.05", excess[3].max(), 0.02, 0.1),
        ("Constant-flux bias, amplitude 1.0 (sigma)", "0.5", excess[-1].max(), 0.35, 0.7),
        ("Constant-flux bias, extreme (sigma)", "1.2", extreme, 0.8, 1.6),
        ("Amplitude that calls for b (%)", "3.5", 100 * _threshold(results["small"]), 1, 10),
        ("Gibbs mean - linearized, worst (sigma)", "0.01", shift.max(), 0, 0.15),
        ("Gibbs width - linearized, worst (%)", "narrower", 100 * width.max(), 0, 5),
    ]


def reproduce(*, quick: bool, seed: int) -> tuple[Table, dict[str, Figure]]:
    """Run the paper's simulations; return the comparison, and the figures by name."""
    draws = QUICK_DRAWS if quick else DRAWS
    curve, *rngs = np.random.default_rng(seed).spawn(7)
    b = run.draw_b(curve)
    with tqdm(
        total=draws * (1 + 2 * len(run.LEVELS) + len(run.AMPLITUDES) + len(run.SMALL)),
        unit="exposure",
        disable=None,
    ) as bar:
        results: dict[str, Any] = {
            "b": b,
            "single": run.single_exposures(rngs[0], draws, bar.update),
            "clipped": run.flux_levels(rngs[1], draws, bar.update, b, clip=True),
            "default": run.flux_levels(rngs[2], draws, bar.update, b, clip=False),
            "bias": run.amplitudes(rngs[3], draws, bar.update),
            "small": run.small_amplitudes(rngs[5], draws, bar.update),
            "gibbs": run.appendix(rngs[4], b),
        }
    rows = [
        (
            claim,
            paper,
            f"{ours:.3g}",
            f"{low:g} to {high:g}",
            "ok" if low <= ours <= high else "OUTSIDE",
        )
        for claim, paper, ours, low, high in _rows(results)
    ]
    excess = {model: excess_bias(pulls) for model, pulls in results["bias"].items()}
    return Table(rows=rows, names=["Claim", "Paper", "Ours", "Tolerance", "Result"]), figures.draw(
        results, excess
    )
