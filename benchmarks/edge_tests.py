"""False discoveries, power and speed of `edges(fdr=0.1)`: `python -m benchmarks.edge_tests [PART ...]`.

The parts `power` and `speed` need tigramite, in the interpreter that GLARP_TIGRAMITE_PYTHON names.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glarp_dask as gd
from benchmarks.real_data import college_messages, data_folder, wrote_to
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.solvers.edges.p_values import q_values

FDR = 0.1
PENALTY = 0.05  # the tests choose their own controls, so tuning it would only cost time
RARE = {
    "intercept": -4.0,
    "weights": (1.0, 2.5),
    "flip": 0.0,
    "transform": "clip",
    "parents": 2,
    "n_steps": 5000,
}
# The simulator's options, and those of the model that is fitted.
NETWORKS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Gaussian": ({"family": "gaussian"}, {"family": "gaussian"}),
    "Poisson": ({"family": "poisson"}, {"family": "poisson"}),
    "over-dispersed": ({"family": "negative_binomial", "n_steps": 1000}, {"family": "negative_binomial"}),
    "over-dispersed, fitted as Poisson": (
        {"family": "negative_binomial", "n_steps": 1000},
        {"family": "poisson"},
    ),
    "rare events": ({"family": "poisson", **RARE}, {"family": "poisson", "transform": "clip"}),
    "200 series, 150 steps": (
        {"family": "gaussian", "n_series": 200, "n_steps": 150, "weights": (0.3, 0.5)},
        {"family": "gaussian"},
    ),
}
# The weight of each series' own past, the options of the truth, and the length.
INDEPENDENT: dict[str, tuple[float, dict[str, Any], int]] = {
    "Gaussian": (0.8, {"family": "gaussian"}, 500),
    "Poisson": (0.6, {"family": "poisson", "intercept": 0.3}, 500),
    "over-dispersed": (0.5, {"family": "negative_binomial", "intercept": 0.3}, 500),
    "rare events": (2.5, {"family": "poisson", "intercept": -4.0, "transform": "clip"}, 3000),
}
# The simulator, its options, and the model.
OTHERS: dict[str, tuple[str, dict[str, Any], Any]] = {
    "low-rank": ("lowrank", {"n_series": 30, "n_steps": 1500}, lambda: gd.LowRankGLARP(family="poisson")),
    "hidden": ("hidden", {"n_series": 30, "n_steps": 1500}, lambda: gd.HiddenGLARP(family="poisson")),
    "Sparse-GEV": ("sparse-gev", {"n_steps": 1000}, gd.SparseGEV),
    "copula": ("glarp", {"family": "gaussian"}, lambda: gd.CopulaGranger(lags=1)),
    "transfer entropy": (
        "glarp",
        {"family": "gaussian"},
        lambda: gd.TransferEntropy(lags=1, estimator="discrete"),
    ),
}


def graded(reported: Array, truth: Any) -> dict[str, float]:
    """The false discovery proportion and the power of (target, source) booleans, between different series."""
    between = ~np.eye(len(reported), dtype=bool)
    reported, true = reported[between], truth.coef.values.any(axis=0)[between]
    false = (reported & ~true).sum() / max(reported.sum(), 1)
    return {"false": false, "found": (reported & true).sum() / max(true.sum(), 1), "any": reported.any()}


def matrix(edges: pd.DataFrame, size: int, column: str = "q_value") -> Array:
    """(target, source): each pair's least value, or 1."""
    values = np.ones((size, size))
    np.minimum.at(values, (edges["target"].to_numpy(int), edges["source"].to_numpy(int)), edges[column])
    return values


def one_draw(model: Any, data: Any, truth: Any) -> dict[str, float]:
    edges = model.fit(data).edges(FDR)
    true = truth.coef.values[edges["lag"] - 1, edges["target"].to_numpy(int), edges["source"].to_numpy(int)]
    covered = ((edges["lower"] <= true) & (true <= edges["upper"]))[true != 0]
    return graded(matrix(edges, data.shape[1]) <= FDR, truth) | {"covered": covered.mean()}


def summarise(name: str, results: list[dict[str, float]]) -> None:
    table = pd.DataFrame(results).astype(float)
    mean, error = table.mean(), table["false"].sem()
    line = f"{name}, {len(table)} draws: false {mean['false']:.3f} ± {error:.3f}, found {mean['found']:.3f}"
    print(line + (f", intervals cover {mean['covered']:.3f}" if "covered" in mean else ""), flush=True)


def simulated(seed: int, simulator: str, options: dict[str, Any], model: Any) -> dict[str, float]:
    return one_draw(model, *gd.simulate(simulator, seed=seed, **options))


def networks(draws: int | None) -> None:
    for name, (truth, model) in NETWORKS.items():
        count = draws or (10 if "n_series" in truth else 50)
        summarise(
            name, map_blocks(simulated, range(count), "glarp", truth, gd.GLARP(**model, penalty=PENALTY))
        )


def inhibitory(draws: int | None) -> None:
    """The row solver's test network."""
    options = {"family": "poisson", "transform": "identity"}
    truth = options | {
        "n_series": 100,
        "n_steps": 2000,
        "parents": 5,
        "weights": (-1, 0),
        "flip": 0,
        "intercept": 0,
    }
    model = gd.GLARP(**options, penalty=0.4 * np.sqrt(2 * np.log(100) / 2000))
    summarise("inhibitory, 100 series", map_blocks(simulated, range(draws or 5), "glarp", truth, model))


def independent(draws: int | None) -> None:
    def draw(seed: int, weight: float, options: dict[str, Any], length: int) -> float:
        truth = gd.GLARP.from_coefficients(weight * np.eye(10), **options)
        return one_draw(truth.model._replace(penalty=PENALTY), truth.simulate(length, seed=seed), truth)[
            "any"
        ]

    for name, setting in INDEPENDENT.items():
        reports = map_blocks(draw, range(draws or 200), *setting)
        print(
            f"independent {name} series: {np.mean(reports):.3f} of {len(reports)} draws report an edge",
            flush=True,
        )


def others(draws: int | None) -> None:
    for name, (simulator, options, model) in OTHERS.items():
        results = map_blocks(simulated, range(draws or 20), simulator, options, model())
        if "GLARP" not in type(model()).__name__:  # their weights are on another scale
            results = [{key: each[key] for key in ("false", "found")} for each in results]
        summarise(name, results)


def event_log(_: int | None) -> None:
    """How many edges join people who wrote to each other, which the fit is never told."""
    counts, messages = college_messages(data_folder())
    wrote, labels = wrote_to(messages, counts, 1), counts.indexes["series"]
    sample, in_touch = np.random.default_rng(0).choice(len(labels), 40, replace=False), wrote | wrote.T
    fit = gd.GLARP(family="poisson", targets=list(labels[sample])).fit(counts)
    between = ~np.eye(len(labels), dtype=bool)[sample]
    print(f"CollegeMsg, {len(sample)} targets: {in_touch[sample][between].mean():.1%} of pairs are in touch")
    for name, edges in {"non-zero": fit.edges(), "tested": fit.edges(FDR)}.items():
        listed = edges.query("source != target")
        share = in_touch[labels.get_indexer(listed["target"]), labels.get_indexer(listed["source"])].mean()
        print(f"  {share:.1%} of {len(listed):,} {name} edges")


def pcmci(recordings: list[Any], kind: str = "lagged") -> tuple[Array, Array]:
    """The p-values (draw, target, source) and CPU seconds (draw) of PCMCI with partial correlations."""
    if not (python := os.environ.get("GLARP_TIGRAMITE_PYTHON")):
        sys.exit("Set GLARP_TIGRAMITE_PYTHON to an interpreter that has tigramite.")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "recordings.npy"), Path(folder, "found.npz")
        np.save(source, np.array(recordings, dtype=float))
        subprocess.run([python, Path(__file__).with_name("pcmci.py"), source, result, kind], check=True)
        with np.load(result) as found:
            return found["p_values"], found["seconds"]


def adjusted(p_values: Array) -> Array:
    """The same procedure as ours, on the pairs of different series."""
    between, q = ~np.eye(len(p_values), dtype=bool), np.ones(p_values.shape)
    q[between] = q_values(p_values[between], between.sum())
    return q


def autoregression(seed: int, size: int, own: float) -> tuple[Any, Any]:
    """1,000 steps. Edges are weak enough for power to tell, and `own` is the weight of a series' own past."""
    coef = gd.simulate("glarp", family="gaussian", n_series=size, weights=(0.03, 0.2), seed=seed).truth.coef
    truth = gd.GLARP.from_coefficients(np.where(np.eye(size), own, coef.values), family="gaussian")
    return truth.simulate(1000, seed=seed), truth


def power(draws: int | None) -> None:
    for own in (0.0, 0.5):
        recordings, truths = zip(*(autoregression(seed, 20, own) for seed in range(draws or 30)), strict=True)
        ours = [matrix(gd.GLARP(family="gaussian").fit(data).edges(0.5), 20) for data in recordings]
        theirs = [adjusted(p_values) for p_values in pcmci(list(recordings))[0]]
        true = np.array([truth.coef.values[0] != 0 for truth in truths])[:, ~np.eye(20, dtype=bool)].ravel()
        for name, q in {"ours": ours, "PCMCI": theirs}.items():
            results = [graded(each <= FDR, truth) for each, truth in zip(q, truths, strict=True)]
            summarise(f"own weight {own}, {name}", results)
            found = true[np.argsort(np.array(q)[:, ~np.eye(20, dtype=bool)].ravel(), kind="stable")].cumsum()
            within = found >= (1 - FDR) * np.arange(1, len(found) + 1)
            print(f"  found {found[within].max() / true.sum():.3f} with {FDR:.0%} of reports false")


def speed(draws: int | None) -> None:
    """CPU time on 100 series. Ours includes the cross-validated fit."""
    data, truth = autoregression(0, 100, 0.5)
    seconds = []
    for _ in range(1 + (draws or 3)):  # the first loads the compiled code
        began = time.process_time()
        edges = gd.GLARP(family="gaussian").fit(data).edges(FDR)
        seconds.append(time.process_time() - began)
    (p_values,), (theirs,) = pcmci([data])
    ours = float(np.median(seconds[1:]))
    print(f"ours {ours:.2f} s, PCMCI {theirs:.1f} s: {theirs / ours:.0f} times faster")
    for name, q in {"ours": matrix(edges, 100), "PCMCI": adjusted(p_values)}.items():
        print("  {}: false {false:.3f}, found {found:.3f}".format(name, **graded(q <= FDR, truth)))


PARTS = {part.__name__: part for part in (networks, inhibitory, independent, others, event_log, power, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--draws", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()!r}.")
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.draws)


if __name__ == "__main__":
    main()
