"""Sparse-GEV beside its rivals: `python -m benchmarks.extremes_accuracy networks|real|bands`."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks.real_data import air_quality, data_folder, uk_wind
from glarp_dask.data.series import as_series
from glarp_dask.evaluate import scores

SETTINGS = ((0.05, 40), (0.3, 200))
TRAINING_SHARE = 0.9


def models() -> dict[str, Any]:
    return {
        "Sparse-GEV": gd.SparseGEV(lags=2),
        "Lasso-Granger": gd.GLARP(family="gaussian", lags=2),
        "Copula": gd.CopulaGranger(lags=2),
        "Transfer entropy": gd.TransferEntropy(lags=2),
    }


def held_out(model: Any, data: xr.DataArray, n_trained: int) -> dict[str, float]:
    """Scores of one-step forecasts of the rows after the first `n_trained`, which alone are fitted."""
    forecast, observed = model.fit(data[:n_trained])._predictive(data)
    # Only rows with both lags at hand, which every model forecasts.
    complete = observed.notnull().all("series").rolling(time=3).sum().values == 3
    tested = np.where((complete & (np.arange(len(data)) >= n_trained))[:, None], observed.values, np.nan)
    return {
        "RMSE": scores.rmse(forecast, tested),
        "0.95 quantile loss": scores.quantile_loss(forecast, tested, 0.95),
        "90% coverage": scores.coverage(forecast, tested),
    }


def networks(options: argparse.Namespace) -> pd.DataFrame:
    """9 series with two sources each, at the paper's setting and at a noisier one."""
    rows = []
    for sigma, n_steps in SETTINGS:
        for seed in range(options.draws):
            data, truth = gd.simulate("sparse-gev", sigma=sigma, n_steps=n_steps, seed=seed)
            for name, model in models().items():
                fit = model.fit(data)
                error = np.linalg.norm(fit.coef - truth.coef) / np.linalg.norm(truth.coef)
                rows.append((sigma, n_steps, name, scores.edge_auc(fit.scores(), truth.coef), error))
    table = pd.DataFrame(rows, columns=["sigma", "steps", "model", "edge AUC", "error in β"])
    return table.groupby(["sigma", "steps", "model"], sort=False).mean()


def records() -> dict[str, xr.DataArray]:
    folder = data_folder()
    hourly = air_quality(folder)
    return {
        "German wind": gd.read(folder / "german_wind_max/wind.csv"),
        "French wind": gd.read(folder / "french_wind/wind.csv").sel(series=["S1", "S2", "S3", "S4"]),
        "Dutch gusts": as_series(pd.read_csv(folder / "knmi_summer_gusts/gusts.csv")),
        "UK wind": uk_wind(folder),
        "Danube": gd.read(folder / "danube/discharge_daily_9_stations.csv", every="W", agg="max"),
        "Air quality": as_series(hourly.coarsen(time=12, boundary="trim").max().values),
    }


def real(options: argparse.Namespace) -> pd.DataFrame:
    compared = models() | {
        "Sparse-GEV, calibrate=False": gd.SparseGEV(calibrate=False),
        "GEV": gd.GEV(),
    }
    found = {}
    for title, record in records().items():
        data = record[: int(options.share * len(record))]
        for name in options.models or compared:
            found[title, name] = held_out(compared[name], data, int(TRAINING_SHARE * len(data)))
    return pd.DataFrame(found).T


def bands(options: argparse.Namespace) -> pd.DataFrame:
    """Coverage of forecast bands on simulated data, and of the 95% intervals of return levels."""
    found = {}
    for name, model in (models() | {"GEV": gd.GEV()}).items():
        simulator = "gev" if name == "GEV" else "sparse-gev"
        draws = (gd.simulate(simulator, n_steps=700, seed=seed).data for seed in range(options.draws))
        found[f"{name}, 90% band"] = np.mean([held_out(model, data, 200)["90% coverage"] for data in draws])
    data, truth = gd.simulate("gev", n_series=4000, n_steps=50)
    interval, level = gd.GEV().fit(data).return_interval(100), truth.return_level(100)
    found["100-block level, 95% interval"] = (
        ((interval.lower < level) & (level < interval.upper)).mean().item()
    )
    return pd.DataFrame({"coverage": found})


if __name__ == "__main__":
    studies = {study.__name__: study for study in (networks, real, bands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--share", type=float, default=1, help="Use only this first share of each record.")
    parser.add_argument("--models", nargs="+", help="Score only these on the records.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gd.DataWarning)
    print(studies[arguments.study](arguments).round(4).to_string())
