"""Figures 1 and 3 and Table 3 of the MR. SID paper: accuracy and forecasts against the penalty, and retests.

The fits are the paper's estimator, with 30 EM steps and no rotation. Its penalties are λ_A = k λ_C, and it
does not give k.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import glarp_dask as gd
from benchmarks.lds_accuracy import kirby_visits, lds_error
from benchmarks.papers.summaries import curves, has_data, save, show

STEPS = 100
SIZES = ((300, 10, 4), (10_000, 30, 2))  # series, states, draws
PENALTIES, RATIOS = (1e-3, 0.1, 1, 10, 30, 100, 1e4), (1, 10_000)  # λ_A and k
DISTANCES = {"correlation": "distance of A", "maps": "distance of C", "operator": "distance of C A C⁺"}


def as_published(penalty: float, ratio: float = 1) -> dict[str, Any]:
    plain = {"rotation": "none", "noise_memory": False, "max_iter": 30, "tol": 0}
    return plain | {"penalty": penalty, "ridge": penalty / ratio}


def measures(fit: Any, truth: Any, later: xr.DataArray) -> dict[str, float]:
    """Distances from the truth, and one-step forecasts of the `later` frames."""
    distances = gd.compare([truth, fit], distance="operator").distances.iloc[0]
    forecast = fit.predict(later)["predicted_mean"].values
    return {label: distances[name] for name, label in DISTANCES.items()} | {
        "forecast correlation": np.corrcoef(forecast[1:].ravel(), later.values[1:].ravel())[0, 1],
        "squared error": np.nanmean((forecast - later.values) ** 2),
    }


def one_draw(n_series: int, n_states: int, seed: int) -> pd.DataFrame:
    """A row for each k and λ_A. An unrelated system from the same design shows what chance scores."""
    design = {"design": "paper", "n_series": n_series, "n_states": n_states, "n_steps": 2 * STEPS}
    data, truth = gd.simulate("lds", seed=seed, **design)
    settings = {(f"k = {k:,}", penalty): as_published(penalty, k) for k in RATIOS for penalty in PENALTIES}
    settings |= {("no penalty", 0): as_published(0), ("our defaults", 0): {}}
    fits = {key: gd.LDS(n_states=n_states, **options).fit(data[:STEPS]) for key, options in settings.items()}
    fits["unrelated system", 0] = gd.simulate("lds", seed=1000 + seed, **design).truth
    later, least_error = data[STEPS:], lds_error(truth, data[STEPS:])
    table = pd.DataFrame({key: measures(fit, truth, later) for key, fit in fits.items()}).T
    return table.assign(**{"squared error / the true model's": table.pop("squared error") / least_error})


def report_penalties() -> None:
    figure = Figure(figsize=(14, 6), layout="constrained")
    for panels, (n_series, n_states, draws) in zip(figure.subplots(len(SIZES), 4), SIZES, strict=True):
        runs = {seed: one_draw(n_series, n_states, seed) for seed in range(draws)}
        table, size = pd.concat(runs, names=["seed", "fit", "λ_A"]), f"{n_series:,} series, {n_states} states"
        show(f"Figures 1 and 3, {size}", table)
        paths = table.drop(0, level="λ_A").replace(np.inf, np.nan)  # A = 0 has no distance
        for axes, name in zip(panels, table.columns, strict=False):
            curves(axes, paths[name].unstack("fit"), "λ_A")
            for fit, style in (("no penalty", "--"), ("unrelated system", ":")):
                axes.axhline(
                    table[name].xs(fit, level="fit").mean(), color="gray", linestyle=style, label=fit
                )
            axes.set(xscale="log", ylabel=name, title=f"{size}, {draws} draws")
    figure.axes[0].legend()
    figure.suptitle("MR. SID against the penalty: mean and range")
    save(figure, "mr_sid_penalty")


def report_retests() -> None:
    """The paper's check on two subjects, made on every two of twenty."""
    first, second = kirby_visits(n_states=11, **as_published(1e-5))
    table, count = gd.compare(first + second, distance="signed_correlation").distances, len(first)
    pairs = [[one, one + count, other, other + count] for one, other in combinations(range(count), 2)]
    print(f"\nTable 3: of {len(pairs)} pairs of subjects, the share whose two retests are the closest of the")
    print("six pairs of scans. Chance gives 1 in 15.")
    for name in ("signed_correlation", "correlation", "amari", "operator"):
        square = np.full((2 * count, 2 * count), np.nan)
        square[np.triu_indices(2 * count, 1)] = table[name]
        square = np.fmin(square, square.T)
        passed = [
            max(square[a, b], square[c, d]) < square[np.ix_([a, b], [c, d])].min() for a, b, c, d in pairs
        ]
        print(f"  {name}: {np.mean(passed):.0%}", flush=True)


def main() -> None:
    report_penalties()
    if has_data("Table 3"):
        report_retests()
