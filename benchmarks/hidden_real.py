"""Plain, low-rank and EM fits on public data: `python -m benchmarks.hidden_real [NAME ...]`.

Each model is fitted once, to the first nine tenths. The rest is forecast one step at a time.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import glarp_dask as gd
from benchmarks.hidden_accuracy import models
from benchmarks.real_data import college_messages, data_folder, emails, wrote_to
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import edge_auc


class Case(NamedTuple):
    data: xr.DataArray
    settings: list[dict[str, Any]]
    graphs: list[Array]


def message_log(read: Callable[..., Any], folder: Path) -> Case:
    """The first 60 days of the 50 busiest senders. As in the paper, the COM-Poisson ν is fixed."""
    counts, messages = read(folder, every="10min")
    counts = counts[: 60 * 144]
    counts = counts[:, np.sort(np.argsort(-counts.values.sum(axis=0), kind="stable")[:50])]
    settings = [{"family": "poisson"}, {"family": "com_poisson", "dispersion": 0.5}]
    return Case(counts, settings, [wrote_to(messages, counts, least) for least in range(1, 6)])


def chickenpox(folder: Path) -> Case:
    data = gd.read(folder / "hungary_chickenpox/hungary_chickenpox.csv", drop=["Total"])
    counties = json.loads((folder / "hungary_chickenpox/chickenpox.json").read_text())
    neighbours = np.zeros((20, 20), bool)
    neighbours[tuple(np.transpose(counties["edges"]))] = True
    order = [counties["node_ids"][name] for name in data["series"].values]
    return Case(
        data,
        [{"family": name, "lags": 2} for name in ("poisson", "com_poisson")],
        [neighbours[np.ix_(order, order)]],
    )


def wind(folder: Path) -> Case:
    return Case(
        gd.read(folder / "uk_wind_gnar/log_wind.csv"),
        [{"family": "gaussian", "lags": 2}],
        [],
    )


CASES: dict[str, Callable[[Path], Case]] = {
    "college": partial(message_log, college_messages),
    "email": partial(message_log, emails),
    "chickenpox": chickenpox,
    "wind": wind,
}
FURTHER: dict[str, dict[str, Any]] = {
    "feedback": {"feedback": True},
    "lags": {"driver_lags": 2},
    "both": {"feedback": True, "driver_lags": 2},
}


def measure(model: Any, case: Case) -> str:
    split, began = int(0.9 * len(case.data)), time.process_time()
    fit = model.fit(case.data[:split])
    seconds, scores = time.process_time() - began, fit.scores()
    predictive, observed = fit._predictive(case.data)
    rmse = np.sqrt(np.nanmean((predictive.mean() - observed.values)[split:] ** 2))
    surprise = -np.nanmean(predictive.log_density(observed.values)[split:])
    areas = " ".join(f"{edge_auc(scores, graph):.3f}" for graph in case.graphs)
    drivers, edges = fit._dataset.sizes.get("factor", 0), fit._dataset.sizes["edge"]
    return f"{drivers} | {edges:,} | {areas} | {rmse:#.4g} | {surprise:#.4g} | {seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--family", help="Only this one.")
    parser.add_argument(
        "--models",
        nargs="+",
        help="Only these, of plain, convex, greedy and EM, or of feedback, lags and both.",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gd.DataWarning)
    print("| Data | Family | Model | Drivers | Weights | Edge AUC | RMSE | Log score | CPU seconds |")
    for name in arguments.names:
        case = CASES[name](data_folder())
        for options in case.settings:
            if arguments.family not in (None, options["family"]):
                continue
            usual = models(**options)
            further = {label: gd.HiddenGLARP(**options, **more) for label, more in FURTHER.items()}
            for label, model in (usual | further).items():
                if label in (arguments.models or usual):
                    print(f"| {name} | {options['family']} | {label} | {measure(model, case)} |", flush=True)


if __name__ == "__main__":
    main()
