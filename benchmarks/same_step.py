"""Links within one step: `python -m benchmarks.same_step [PART ...]`.

The part `peer` needs tigramite, in the interpreter that GLARP_TIGRAMITE_PYTHON names.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.edge_tests import FDR, adjusted, pcmci
from benchmarks.graphs import SETS
from benchmarks.real_data import danube, data_folder
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import edge_auc

DRAWS, PEER_DRAWS = 50, 2


class System(NamedTuple):
    """Values (time, series), and the true weights (target, source) within a step and at lag 1."""

    values: Array
    instant: Array
    lagged: Array


def system(seed: int, size: int, family: str = "gaussian") -> System:
    """500 steps with `size` acyclic links, half as many lagged edges, and each series' own past."""
    rng = np.random.default_rng(seed)
    instant, lagged = np.zeros((size, size)), 0.4 * np.eye(size)
    for weights, places, count in (
        (instant, np.tri(size, k=-1), size),
        (lagged, 1 - np.eye(size), size // 2),
    ):
        picked = rng.choice(np.flatnonzero(places), count, replace=False)
        weights.flat[picked] = rng.uniform(0.1, 0.4, count) * rng.choice([-1, 1], count)
    values, acting = np.zeros((2, 550, size))
    for step, series in np.ndindex(549, size):
        eta = instant[series] @ acting[step + 1] + lagged[series] @ acting[step]
        value = eta + rng.normal() if family == "gaussian" else rng.poisson(np.exp(0.5 + eta))
        values[step + 1, series] = value
        acting[step + 1, series] = value if family == "gaussian" else np.log1p(value)
    order = rng.permutation(size)
    return System(values[50:, order], instant[np.ix_(order, order)], lagged[np.ix_(order, order)])


def matrix(edges: pd.DataFrame, size: int) -> Array:
    """(target, source): which pairs of different series the table lists."""
    listed = np.zeros((size, size), bool)
    listed[edges["target"], edges["source"]] = True
    return listed & ~np.eye(size, dtype=bool)


def link_shares(listed: Array, instant: Array) -> dict[str, float]:
    listed, true = listed | listed.T, (instant + instant.T) != 0
    return {"found": listed[true].mean(), "false": listed[~true].sum() / max(listed.sum(), 1)}


def false_links() -> None:
    for family in ("gaussian", "poisson"):
        rows = []
        for seed in range(DRAWS):
            values, instant, lagged = system(seed, 15, family)
            edges = gd.GLARP(family=family, same_step=True).fit(values).edges(FDR)
            links, arrows, later = (
                matrix(edges.query(which), 15) for which in ("lag == 0", "lag == 0 and directed", "lag > 0")
            )
            rows.append(
                link_shares(links, instant)
                | {
                    "true links directed rightly": arrows[instant != 0].mean(),
                    "wrongly": arrows.T[instant != 0].mean(),
                    "lagged edges found": later[(lagged != 0) & ~np.eye(15, dtype=bool)].mean(),
                    "false among them": later[lagged == 0].sum() / max(later.sum(), 1),
                }
            )
        print(f"{family}, {DRAWS} draws: {pd.DataFrame(rows).mean().round(3).to_dict()}")


def peer() -> None:
    systems, model = (
        [system(seed, 50) for seed in range(PEER_DRAWS)],
        gd.GLARP(family="gaussian", same_step=True),
    )
    model.fit(systems[0].values[:, :5]).edges(FDR)  # loads the compiled kernels
    rows = []
    for each, p_values, seconds in zip(
        systems, *pcmci([each.values for each in systems], "plus"), strict=True
    ):
        began = time.process_time()
        ours = matrix(model.fit(each.values).edges(FDR).query("lag == 0"), 50)
        rows += [
            {"method": "GLARP", "seconds": time.process_time() - began} | link_shares(ours, each.instant),
            {"method": "PCMCI+", "seconds": seconds} | link_shares(adjusted(p_values) <= FDR, each.instant),
        ]
    print(pd.DataFrame(rows).groupby("method").mean().round(3))


def river() -> None:
    data = danube(data_folder())
    flows = pd.read_csv(data_folder() / "danube/flow_edges.csv").map("X{}".format)
    below, gauges, true = dict(flows.to_numpy()), set(data["series"].values), set()
    for gauge in gauges & set(below):
        lower = below[gauge]
        while lower not in gauges:
            lower = below[lower]
        true.add(frozenset((gauge, lower)))
    models = {
        "defaults": gd.GLARP(family="gaussian", same_step=True),
        "3 lags of logs": gd.GLARP(family="gaussian", same_step=True, lags=3, prepare=["log"]),
        "Auto": gd.Auto(goal="graph"),
    }
    for label, model in models.items():
        edges = model.fit(data).edges(0.05)
        for name, which in {"the same day": "lag == 0", "any lag": "source != target"}.items():
            pairs = set(map(frozenset, edges.query(which)[["source", "target"]].to_numpy()))
            print(f"{label}, {name}: {len(pairs & true)} of {len(true)} in {len(pairs)} pairs")


def graphs() -> None:
    for name, lags in {"netsim": 1, "finance": 3, "lorenz96": 1, "dream3": 1}.items():
        cases, _ = SETS[name]
        model = gd.GLARP(family="gaussian", lags=lags, same_step=True)
        fits = [(model.fit(values), truth) for values, truth in cases(data_folder())]
        alone = np.mean([edge_auc(fit._scores(None), truth) for fit, truth in fits])
        both = np.mean([edge_auc(fit.scores(), truth) for fit, truth in fits])
        print(f"{name}: edge AUC {alone:.3f} from the lags alone, {both:.3f} with the same step")


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {part.__name__: part for part in (false_links, peer, river, graphs)}
    for name in chosen(parts, "part"):
        parts[name]()


if __name__ == "__main__":
    main()
