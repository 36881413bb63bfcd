"""How good GLARP's default fits are on public data: `python -m benchmarks.networks`."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import glarp_dask as gd
from benchmarks.real_data import college_messages, data_folder, emails, wrote_to
from glarp_dask.evaluate.scores import edge_auc


def held_out_deviance(model: Any, data: xr.DataArray) -> float:
    """Mean one-step Poisson deviance on the last tenth, of a fit to the rest."""
    split = int(0.9 * len(data))
    predictive, observed = model.fit(data[:split])._predictive(data)
    deviance = 2 * special.kl_div(observed.values, np.maximum(predictive.mean(), 1e-9))
    return float(np.nanmean(deviance[split:]))


def count_tables(folder: Path) -> dict[str, tuple[xr.DataArray, int]]:
    """Each table with its number of lags."""
    chickenpox = gd.read(folder / "hungary_chickenpox/hungary_chickenpox.csv", drop=["Total"])
    tweets = gd.read(sorted(folder.glob("nab_tweets/*.csv")), stack="series")[:15_831]
    return {"chickenpox": (chickenpox, 2), "tweets": (tweets, 3)}


def finance_auc(folder: Path) -> float:
    data = gd.read(folder / "finance/random-rels_20_1A_returns30007000_header.csv")
    source, target, _ = pd.read_csv(folder / "finance/random-rels_20_1A.csv", header=None).to_numpy().T
    truth = np.zeros((25, 25))
    truth[target, source] = 1
    return edge_auc(gd.GLARP(family="gaussian").fit(data).scores(), truth)


def netsim_auc(folder: Path) -> float:
    subjects = [np.load(path) for path in sorted(folder.glob("netsim_sim3_50subj/*.npz"))]
    fit = gd.GLARP(family="gaussian").fit([subject["X_np"].T for subject in subjects])
    return edge_auc(fit.scores(), subjects[0]["Gref"])


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    folder = data_folder()
    for name, (data, lags) in count_tables(folder).items():
        for family in ("poisson", "negative_binomial"):
            print(
                f"{name}, {family}: deviance "
                f"{held_out_deviance(gd.GLARP(family=family, lags=lags), data):.2f}"
            )
    print(f"finance: edge AUC {finance_auc(folder):.3f}")
    print(f"netsim, pooled: edge AUC {netsim_auc(folder):.3f}")
    for name, (counts, messages) in {
        "CollegeMsg": college_messages(folder),
        "e-mail": emails(folder),
    }.items():
        truth, values = wrote_to(messages, counts, 5), counts.values.astype(np.float32)
        values = (values - values.mean(axis=0)) / values.std(axis=0)
        began = time.perf_counter()
        scores = gd.GLARP(family="poisson").fit(counts).scores()
        print(
            f"{name}, {len(counts):,} bins of {counts.attrs['step']}: edge AUC "
            f"{edge_auc(scores, truth):.3f} in "
            f"{time.perf_counter() - began:.0f} s; lagged correlation "
            f"{edge_auc(values[1:].T @ values[:-1], truth):.3f}"
        )


if __name__ == "__main__":
    main()
