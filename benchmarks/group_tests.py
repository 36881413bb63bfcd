"""False discoveries and power of group tests: `python -m benchmarks.group_tests [MODEL ...]`.

The LDS is given the number of states and tunes itself. GLARP is given a penalty, on which its tests do not
depend.
"""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from glarp_dask._core.types import Array
from glarp_dask.evaluate.distances import match_columns

NULL_COHORTS, POWER_COHORTS = 100, 50
NODES, VOXELS_EACH, FDR = 5, 20, 0.05
MAPS = np.kron(np.eye(NODES), np.ones((VOXELS_EACH, 1)))


class Group(NamedTuple):
    frames: int
    censored: float = 0.0
    weight: float = 0.1
    """Of node 0 on node 1."""
    size: int = 20


NULL = {"control": Group(300), "patient": Group(100, censored=0.2)}
DIFFERENT = {"control": Group(200), "patient": Group(200, weight=0.3)}


def cohort(groups: dict[str, Group], seed: int, *, voxels: bool = False) -> tuple[xr.DataArray, pd.DataFrame]:
    """A run for each subject, and the participants' table. With `voxels`, the nodes are seen through maps."""
    rng = np.random.default_rng(seed)
    members = [name for name, group in groups.items() for _ in range(group.size)]
    runs = [_run(groups[name], rng, voxels) for name in members]
    names = [f"sub-{number:02}" for number in range(len(runs))]
    segment = np.repeat(names, [len(run) for run in runs])
    data = xr.DataArray(np.concatenate(runs), {"segment": ("time", segment)}, ("time", "series"))
    return data, pd.DataFrame({"participant_id": names, "group": members})


def _run(group: Group, rng: np.random.Generator, voxels: bool) -> Array:
    transition = 0.5 * np.eye(NODES)
    transition[1, 0], transition[3, 2] = group.weight, 0.2
    values = rng.normal(size=(50 + group.frames, NODES))
    for step in range(1, len(values)):
        values[step] += transition @ values[step - 1]
    values = values[50:]
    if voxels:
        values = values @ MAPS.T + rng.normal(size=(group.frames, len(MAPS)))
    values[rng.random(group.frames) < group.censored] = np.nan
    return values


def tested(model: str, groups: dict[str, Group], seed: int) -> pd.DataFrame:
    """The tests of all edges, between the true nodes and with their signs."""
    data, table = cohort(groups, seed, voxels=model == "lds")
    fit: Any
    if model == "glarp":
        fit = gd.GLARP(family="gaussian", penalty=0.05, subjects="segments").fit(data)
        return gd.group_test(fit, table, "group", fdr=1)
    fit = gd.LDS(n_states=NODES, subjects="segments").fit(data)
    tests = gd.group_test(fit, table, "group", fdr=1)
    _, node, correlation = match_columns(fit.loadings.values, MAPS)
    source, target = tests["source"].to_numpy(), tests["target"].to_numpy()
    effect = tests["effect"] * np.sign(correlation[source] * correlation[target])
    return tests.assign(source=node[source], target=node[target], effect=effect)


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    for model in chosen(("lds", "glarp"), "model"):
        began = time.process_time()
        edge = pd.concat(
            tested(model, DIFFERENT, NULL_COHORTS + seed).query("source == 0 and target == 1")
            for seed in range(POWER_COHORTS)
        )
        print(
            f"{model}: 0.3 against 0.1 is found in {(edge['q_value'] <= FDR).sum()} of {POWER_COHORTS} "
            f"cohorts, and estimated as {edge['effect'].mean():.3f} on average",
            flush=True,
        )
        false = sum((tested(model, NULL, seed)["q_value"] <= FDR).any() for seed in range(NULL_COHORTS))
        print(
            f"{model}: {false} of {NULL_COHORTS} null cohorts report an edge "
            f"({time.process_time() - began:.0f} CPU seconds in all)",
            flush=True,
        )


if __name__ == "__main__":
    main()
