"""The cost of the models for extremes: `python -m benchmarks.extremes_speed stations|grid|gev`."""

import argparse
import time
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import glarp_dask as gd
from benchmarks.workers import limited_workers


def timed(model: Any, data: xr.DataArray) -> tuple[float, Any]:
    """The CPU time of a fit, after a first one that compiles and imports."""
    model.fit(data)
    began = time.process_time()
    fit = model.fit(data)
    return time.process_time() - began, fit


def stations(_: argparse.Namespace) -> None:
    """The paper's size: 153 stations, 365 days and 2 lags."""
    data = gd.simulate("sparse-gev", n_series=153, n_steps=365).data
    peer = timed(gd.GLARP(family="gaussian", lags=2), data)[0]
    print(f"Lasso-Granger, tuning itself: {peer:.2f} s")
    for penalty in (0.02, 0.04, "cv"):
        seconds, fit = timed(gd.SparseGEV(lags=2, penalty=penalty), data)
        print(
            f"Sparse-GEV, penalty {penalty}: {seconds:.2f} s, {seconds / peer:.1f} times that; "
            f"{len(fit.edges()):,} edges, {fit.status.values[0]}"
        )


def grid(_: argparse.Namespace) -> None:
    """50 × 50 cells for 365 days, with edges between neighbours only, tuning itself."""
    data, truth = gd.simulate("sparse-gev", n_series=2500, n_steps=365, grid=True)
    with limited_workers(2, "2GB"):
        fit = gd.SparseGEV(lags=2, max_distance=1.5).fit(data)
    found, true = (each.edges() for each in (fit, truth))
    both = len(found.merge(true, on=["source", "target", "lag"]))
    print(f"{fit.status.values[0]}; recall {both / len(true):.3f}, precision {both / len(found):.3f}")


def gev(options: argparse.Namespace) -> None:
    """10,000 series of 50 maxima. SciPy's time is scaled up from those that it fits."""
    data = gd.simulate("gev", n_series=10_000, n_steps=50).data
    seconds, fit = timed(gd.GEV(), data)
    sample = data.values.T[: options.peer_series]
    began = time.process_time()
    fitted = [stats.genextreme.fit(values) for values in sample]
    peer = (time.process_time() - began) * data.sizes["series"] / len(sample)
    theirs = [stats.genextreme.logpdf(x, *found).sum() for x, found in zip(sample, fitted, strict=True)]
    ours = stats.genextreme.logpdf(data, -fit.xi, fit.location, fit.scale).sum(axis=0)
    gain = ours[: len(sample)] - np.array(theirs)
    print(f"GEV with intervals {seconds:.2f} s, SciPy {peer:.0f} s: {peer / seconds:.0f} times faster")
    print(
        f"Of {len(gain):,} log likelihoods, {(gain < -1e-8).sum()} are worse and {(gain > 1e-3).sum()} are "
        f"better by over 0.001; the least gain is {gain.min():.1e}"
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (stations, grid, gev)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--peer-series", type=int, default=10_000, help="How many series SciPy fits.")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
