"""`Auto(goal="graph")` on public benchmarks: `python -m benchmarks.graphs [NAME ...]`.

The parts `false-share` and `linear` check it on simulated networks.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks import events
from benchmarks.arguments import chosen
from benchmarks.gaps import gaussian_network
from benchmarks.real_data import data_folder
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.evaluate.scores import edge_auc, precision_recall

Cases = Iterator[tuple[xr.DataArray, Array]]

_DRAWS = 50


def archives(pattern: str) -> Callable[[Path], Cases]:
    def cases(folder: Path) -> Cases:
        for path in sorted(folder.glob(pattern)):
            with np.load(path) as found:
                values, truth = (
                    (found["x"], found["truth"]) if "x" in found else (found["X_np"].T, found["Gref"])
                )
            yield as_series(list(values) if values.ndim == 3 else values), truth

    return cases


SETS: dict[str, tuple[Callable[[Path], Cases], str]] = {
    "dream3": (archives("dream3/*.npz"), "0.705, NAVAR"),
    "lorenz96": (archives("lorenz96/*.npz"), "1.000 at 1,000 steps, CUTS"),
    "finance": (archives("finance/longer_delays.npz"), ""),
    "netsim": (archives("netsim_sim3_50subj/*.npz"), "0.828, CUTS"),
    "telecom_alarms": (lambda folder: iter([events.telecom_alarms(folder)]), "F1 0.577, THP"),
    "spycon_synapses": (lambda folder: iter([events.spycon_synapses(folder)]), "1.000, GLMPP"),
    "CollegeMsg": (lambda folder: iter([events.college_msg(folder)]), ""),
}


def public_set(name: str) -> dict[str, object]:
    cases, published = SETS[name]
    found, models = [], []
    for data, truth in cases(data_folder()):
        began = time.process_time()
        fit = gd.Auto(goal="graph").fit(data)
        scores = fit.scores()
        found.append(
            (
                edge_auc(scores, truth),
                precision_recall(scores, truth).average_precision,
                time.process_time() - began,
            )
        )
        models.append(fit.candidates.query("chosen")["model"].item())
    auc, precision, seconds = np.transpose(found)
    return {
        "set": name,
        "cases": len(found),
        "edge AUC": auc.mean(),
        "average precision": precision.mean(),
        "most CPU seconds": seconds.max(),
        "mostly chosen": pd.Series(models).mode()[0],
        "best published": published,
    }


def curved_network(seed: int, n_series: int = 10, n_steps: int = 500) -> tuple[Array, Array]:
    """Data and the true graph. Each series has two other sources: a curve of each, or their product."""
    rng, truth = np.random.default_rng(seed), np.eye(n_series)
    sources = np.array(
        [rng.choice(np.delete(np.arange(n_series), target), 2, replace=False) for target in range(n_series)]
    )
    np.put_along_axis(truth, sources, 1, axis=1)
    values, multiplies = rng.standard_normal((n_steps, n_series)), np.arange(n_series) % 3 == 0
    for step in range(1, n_steps):
        one, other = values[step - 1, sources.T]
        effect = np.where(
            multiplies, 1.2 * np.tanh(one) * np.tanh(other), 0.5 * np.abs(one) + 0.6 * np.sin(1.5 * other)
        )
        values[step] += 0.4 * values[step - 1] + effect - 0.5 * ~multiplies
    return values, truth


def false_shares() -> None:
    networks = {
        "nonlinear=True on curved networks": (gd.GLARP(family="gaussian", nonlinear=True), curved_network),
        "Auto on curved networks": (gd.Auto(goal="graph"), curved_network),
        "Auto on linear networks": (gd.Auto(goal="graph"), lambda seed: gaussian_network(seed, 20, 500)),
    }
    for name, (model, draw) in networks.items():
        shares = []
        for data, truth in map(draw, range(_DRAWS)):
            edges = model.fit(data).edges(fdr=0.1).query("source != target")
            real = (truth[edges["target"], edges["source"]] != 0) & (edges["lag"] == 1)
            shares.append(
                ((~real).sum() / max(len(real), 1), real.sum() / (np.count_nonzero(truth) - len(truth)))
            )
        false, found = np.mean(shares, axis=0)
        print(f"{name}: false share {false:.3f}, {found:.0%} found, over {_DRAWS} draws", flush=True)


def linear() -> None:
    """Short records, since on long ones every model has an AUC of 1."""
    draws = {
        "gaussian": lambda seed: gaussian_network(seed, 30, 200),
        "poisson": lambda seed: (
            (drawn := gd.simulate("glarp", n_series=30, n_steps=300, seed=seed)).data,
            drawn.truth.coef,
        ),
    }
    for family, draw in draws.items():
        models = (gd.Auto(goal="graph"), gd.GLARP(family=family))
        auto, plain = np.mean(
            [
                [edge_auc(model.fit(data).scores(), truth) for model in models]
                for data, truth in map(draw, range(10))
            ],
            axis=0,
        )
        print(
            f"{family} networks with one lag: edge AUC {auto:.4f} for Auto, {plain:.4f} for the plain fit",
            flush=True,
        )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    simulations = {"false-share": false_shares, "linear": linear}
    wanted = chosen({**SETS, **simulations}, "part")
    if rows := [public_set(name) for name in wanted if name in SETS]:
        print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format), flush=True)
    for name in simulations:
        if name in wanted:
            simulations[name]()


if __name__ == "__main__":
    main()
