"""Graphs of event logs at their own time scale: `python -m benchmarks.events [NAME...]`.

For the part `peer`, set GLARP_TICK_PYTHON to a Python that has tick, numpydoc and six.
"""

import os
import resource
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import college_messages, data_folder, wrote_to
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import edge_auc, precision_recall
from glarp_dask.models.glarp.defaults import graph_options

Case = tuple[xr.DataArray, Array]
"""Counts, and the true graph as (target, source) in the order of their series."""

FDR = 0.1
_SYNAPTIC_DELAY = 0.005


def telecom_alarms(folder: Path, every: Any = "auto") -> Case:
    counts = gd.read(folder / "telecom_alarms/alarms.csv.gz", time="time", series="alarm", every=every)
    return counts, _listed_edges(folder / "telecom_alarms/truth.csv", counts)


def spycon_synapses(folder: Path, every: Any = "auto") -> Case:
    counts = gd.read(folder / "spycon_synapses/spikes.csv.gz", time="time", series="unit", every=every)
    return counts, _listed_edges(folder / "spycon_synapses/truth.csv", counts)


def college_msg(folder: Path, every: Any = "auto") -> Case:
    counts, messages = college_messages(folder, every=every)
    return counts, wrote_to(messages, counts, 5)


LOGS: dict[str, Callable[..., Case]] = {
    "telecom_alarms": telecom_alarms,
    "spycon_synapses": spycon_synapses,
    "CollegeMsg": college_msg,
}


def _listed_edges(path: Path, counts: xr.DataArray) -> Array:
    edges, labels = pd.read_csv(path, dtype=str), counts.indexes["series"]
    table = pd.crosstab(edges["target"], edges["source"])
    return table.reindex(index=labels, columns=labels, fill_value=0).to_numpy() > 0


def average_precision(scores: Any, truth: Array) -> float:
    curve = precision_recall(scores, truth)
    return float(np.diff(curve.recall, prepend=0) @ curve.precision)


def random_offspring(n_series: int, parents: int, each: float, rng: np.random.Generator) -> Array:
    """(target, source): each series has so many other `parents`, and itself, with `each` events per event."""
    offspring = each * np.eye(n_series)
    for target in range(n_series):
        offspring[target, rng.choice(np.delete(np.arange(n_series), target), parents, replace=False)] = each
    return offspring


def hawkes_log(
    offspring: Array, rates: Array, span: float, delay: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The `time` and `unit` of a Hawkes process in exact time, drawn generation by generation.

    An event has a Poisson number of children in each series, which follow it after an exponential `delay`.
    """
    generation = [rng.uniform(0, span, rng.poisson(rate * span)) for rate in rates]
    found = []
    while any(map(len, generation)):
        found += [
            pd.DataFrame({"time": times, "unit": np.int16(unit)}) for unit, times in enumerate(generation)
        ]
        children: list[list[Array]] = [[np.zeros(0)] for _ in rates]
        for target, source in zip(*np.nonzero(offspring), strict=True):
            count = rng.poisson(offspring[target, source] * len(generation[source]))
            times = rng.choice(generation[source], count) + rng.exponential(delay, count)
            children[target].append(times[times < span])
        generation = [np.concatenate(each) for each in children]
    return pd.concat(found).sort_values("time", ignore_index=True)


def read_log(path: Path, every: Any = "auto") -> xr.DataArray:
    return gd.read(path, time="time", series="unit", every=every)


def false_share_and_power(edges: pd.DataFrame, offspring: Array) -> tuple[float, float]:
    """Among the pairs of different series."""
    pairs = edges.query("source != target")[["target", "source"]].drop_duplicates().astype(int)
    true = offspring[pairs["target"], pairs["source"]] > 0
    n_true = np.count_nonzero(offspring) - np.count_nonzero(offspring.diagonal())
    return float((~true).sum() / max(len(true), 1)), float(true.sum() / max(n_true, 1))


def _by_unit(pairs: xr.DataArray) -> Array:
    return pairs.sortby([pairs["target"].astype(int), pairs["source"].astype(int)]).values


def graphs() -> None:
    for name, reader in LOGS.items():
        began = time.process_time()
        counts, truth = reader(data_folder())
        options = graph_options(counts)
        scores = gd.GLARP(**options).fit(counts).scores()
        print(
            f"{name}, {len(counts):,} bins of {counts.attrs['step']}: edge AUC "
            f"{edge_auc(scores, truth):.3f}, average precision {average_precision(scores, truth):.3f}, "
            f"{time.process_time() - began:.1f} CPU s\n  {options}"
        )


def default_fit() -> None:
    began = time.process_time()
    counts, truth = spycon_synapses(data_folder(), "5ms")
    fit = gd.GLARP(family="poisson").fit(counts)
    seconds = time.process_time() - began
    print(
        f"spycon_synapses at 5 ms, log link: fitted in {seconds:.1f} CPU s, "
        f"edge AUC {edge_auc(fit.scores(), truth):.3f}"
    )


def false_edges(n_draws: int = 50) -> None:
    """Ten series with uneven rates and weak links, so that the tests have something to miss."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(n_draws):
            rng, path = np.random.default_rng(seed), Path(folder, "log.parquet")
            offspring = random_offspring(10, 2, 1.0, rng) * rng.uniform(0.01, 0.25, (10, 10))
            hawkes_log(offspring, rng.lognormal(0, 0.7, 10), 500, 0.02, rng).to_parquet(path)
            counts = read_log(path)
            edges = gd.GLARP(**graph_options(counts)).fit(counts).edges(fdr=FDR)
            results.append(false_share_and_power(edges, offspring))
    share, power = np.mean(results, axis=0)
    print(f"Hawkes process, {n_draws} draws at fdr={FDR}: false share {share:.3f}, power {power:.2f}")


def _many_spikes() -> tuple[pd.DataFrame, Array]:
    """An hour of 300 neurons with 5 million spikes, and their network."""
    rng = np.random.default_rng(0)
    offspring, rates = random_offspring(300, 9, 0.03, rng), rng.lognormal(0, 0.5, 300)
    rates *= 5e6 / 3600 / np.linalg.solve(np.eye(300) - offspring, rates).sum()
    return hawkes_log(offspring, rates, 3600, _SYNAPTIC_DELAY, rng), offspring


def large() -> None:
    spikes, offspring = _many_spikes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spikes.parquet")
        spikes.to_parquet(path)
        began = time.process_time()
        counts = read_log(path)
        fit = gd.GLARP(**graph_options(counts)).fit(counts)
        fitted = time.process_time() - began
        share, power = false_share_and_power(fit.edges(fdr=FDR), offspring)
        print(
            f"{counts.attrs['reading']}\nRead and fitted in {fitted:.0f} CPU s, and tested in "
            f"{time.process_time() - began - fitted:.0f} more, within "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB: "
            f"false share {share:.3f}, power "
            f"{power:.2f}, branching ratio {fit.branching_ratio:.3f} for a true 0.3, "
            f"edge AUC of the weights {edge_auc(_by_unit(fit.coef.sum('lag')), offspring):.3f}",
            flush=True,
        )


def peer() -> None:
    """tick's fit to the spikes of `large`. It is told the true kernel, and neither tunes nor tests."""
    if not (python := os.environ.get("GLARP_TICK_PYTHON")):
        print("Skipped the peer: set GLARP_TICK_PYTHON to a Python that has tick, numpydoc and six.")
        return
    spikes, offspring = _many_spikes()
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "spikes.npz"), Path(folder, "result.npz")
        np.savez(source, time=spikes["time"], unit=spikes["unit"], delay=_SYNAPTIC_DELAY)
        subprocess.run([python, Path(__file__).with_name("tick_hawkes.py"), source, result], check=True)
        found = dict(np.load(result))
    print(
        f"tick: fitted in {found['seconds']:.0f} CPU s, within {found['bytes'] / 1e9:.2f} GB: edge AUC "
        f"{edge_auc(found['offspring'], offspring):.3f}"
    )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {part.__name__: part for part in (graphs, default_fit, false_edges, large, peer)}
    for name in chosen(tuple(parts), "part"):
        parts[name]()


if __name__ == "__main__":
    main()
