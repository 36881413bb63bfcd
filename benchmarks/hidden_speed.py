"""The cost of hidden drivers: `python -m benchmarks.hidden_speed [greedy|cvxpy|scale]`."""

import argparse
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr

import glarp_dask as gd
from benchmarks.hidden_accuracy import models
from benchmarks.row_solver import least_time
from benchmarks.workers import limited_workers
from glarp_dask.data.store.datasets import write_data
from glarp_dask.evaluate.scores import edge_auc

AGREEMENT = 1e-6
PEER_SETTINGS: list[dict[str, Any]] = [
    {"solver": "CLARABEL"},
    {"solver": "SCS", "eps": 1e-4, "time_limit_secs": 60},
]


def timed(data: xr.DataArray, *models: Any) -> list[tuple[float, Any]]:
    """Each model's least CPU time in ten fits, and its fit. They take turns, to share the machine's moods."""
    turns = [[least_time(partial(model.fit, data), 1) for model in models] for _ in range(10)]
    return [min(each, key=lambda timing: timing[0]) for each in zip(*turns, strict=True)]


def greedy(_arguments: argparse.Namespace) -> None:
    """100 series of 1,000 bins: as sparse as the paper's tweets, and busy. Every fit tunes itself."""
    for intercept, seed in product((-4.2, 0.3), range(3)):
        data = gd.simulate("lowrank", n_series=100, n_steps=1000, intercept=intercept, seed=seed).data
        compared = models(family="poisson")
        (seconds, fit), (plain, _) = timed(data, compared["greedy"], compared["plain"])
        print(
            f"{float(data.mean()):.3g} events a bin: greedy {seconds:.2f} s (rank {fit.rank}), "
            f"plain {plain:.2f} s, ratio {seconds / plain:.2f}"
        )


def against_cvxpy(arguments: argparse.Namespace) -> None:
    """30 Poisson series. The peer's time is its solver's alone, without building the problem."""
    from benchmarks.hidden_peer import cvxpy_problem

    data = gd.simulate("lowrank", n_series=30, n_steps=arguments.steps or 1000, n_factors=2).data
    ((seconds, fit),) = timed(data, gd.LowRankGLARP(family="poisson", penalty=0.08, rank_penalty=0.4))
    ours = float(fit.objective.sum())
    print(f"ours: {seconds:.3f} s, rank {fit.rank}, {len(fit.edges())} edges", flush=True)
    for settings in PEER_SETTINGS:
        problem = cvxpy_problem(data.values, "poisson", 1, 0.08, 0.4)
        problem.get_problem_data(settings["solver"])
        began = time.process_time()
        gap = abs(problem.solve(**settings) / ours - 1)
        theirs, verdict = time.process_time() - began, "" if gap < AGREEMENT else ", which is too far"
        print(
            f"{settings}: {theirs:.1f} s, ratio {theirs / seconds:.0f}; differs by {gap:.1e}{verdict}",
            flush=True,
        )


def scale(arguments: argparse.Namespace) -> None:
    """5,000 series of 2,000 steps under three drivers, read from a store by two workers of 2 GB. Tuned."""
    data, truth = gd.simulate("hidden", n_series=5000, n_steps=arguments.steps or 2000, n_factors=3)
    with tempfile.TemporaryDirectory() as folder:
        write_data(data, Path(folder, "data.zarr"))
        for name in arguments.models:
            with limited_workers(2, "2GB"):
                fit = models(family="poisson")[name].fit(gd.read(Path(folder, "data.zarr")))
            found, true = (each.coef.isel(lag=0, target=slice(500)).compute() for each in (fit, truth))
            print(
                f"{name}: {fit.drivers.shape[1]} drivers, "
                f"AUC of the first 500 targets' weights {edge_auc(abs(found), true):.3f}",
                flush=True,
            )


def main() -> None:
    parts = {"greedy": greedy, "cvxpy": against_cvxpy, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--models", nargs="+", default=["convex", "greedy", "EM"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gd.DataWarning)
    for part in [arguments.part] if arguments.part else parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
