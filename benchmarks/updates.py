"""Updating every week against tuning afresh every week: `python -m benchmarks.updates [MODEL...]`.

The last weeks of the US influenza admissions are replayed. One chain of updates runs through all of them, and
is never retuned. Each week both fits forecast the next.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import data_folder, us_admissions
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.core.update.edges import changed_edges

MODELS = {
    "glarp": (gd.GLARP(family="negative_binomial"), 52),
    "unpooled": (gd.GLARP(family="negative_binomial", pool=False), 13),
    "auto": (gd.Auto(), 4),
}
LEVELS = (np.arange(99) + 0.5) / 99


def timed(make: Callable[[xr.DataArray], Any], data: xr.DataArray) -> tuple[Any, float]:
    start = time.process_time()
    return make(data), time.process_time() - start


def crps(fit: Any, truth: xr.DataArray) -> float:
    """Twice the mean quantile loss of the next step."""
    errors = truth.values - fit.forecast(1, LEVELS.tolist())["quantiles"].values[:, 0]
    return float(2 * np.nanmean(errors * (LEVELS[:, None] - (errors < 0))))


def changed_share(before: Any, after: Any, data: xr.DataArray) -> float:
    edges, count = changed_edges(Earlier(before, data.indexes["series"], len(data)), after)
    return len(edges) / count if count else np.nan


def replay(name: str, data: xr.DataArray) -> None:
    model, n_weeks = MODELS[name]
    first = len(data) - n_weeks
    updated = fresh = model.fit(data[: first - 1])
    updated.update(data[:first])  # loads what the first timed week would otherwise pay for
    weeks, calls = [], 0
    for end in range(first, len(data)):
        record, before = data[:end], (updated, fresh)
        (updated, short), (fresh, long) = timed(updated.update, record), timed(model.fit, record)
        shares = [changed_share(*pair, record) for pair in zip(before, (updated, fresh), strict=True)]
        weeks.append([short, long, crps(updated, data[end]), crps(fresh, data[end]), *shares])
        calls += bool(updated.changes.retune)
    means, shares = np.mean(weeks, axis=0), np.array(weeks)[:, 4:]
    print(
        f"{name}, {n_weeks} weeks: {means[0]:.2f} against {means[1]:.2f} CPU s ({means[0] / means[1]:.2f}); "
        f"CRPS {means[2]:.2f} against {means[3]:.2f} ({means[2] / means[3] - 1:+.1%}); "
        f"{calls} weeks call for tuning",
        flush=True,
    )
    if np.isfinite(shares).all():
        typical, most = np.median(shares, axis=0), shares.max(axis=0)
        print(
            f"  edges changed in the median week {typical[0]:.1%} against {typical[1]:.1%}, at most "
            f"{most[0]:.1%} against {most[1]:.1%}; {len(updated.edges()):,} edges at the end",
            flush=True,
        )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in chosen(MODELS, "model"):
        replay(name, us_admissions(data_folder()))


if __name__ == "__main__":
    main()
