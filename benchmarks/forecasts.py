"""`Auto` on real data, beside single models and peers: `python -m benchmarks.forecasts [PART ...]`.

The parts are `counts`, `hospital` and `measurements`, or the name of one data set. Peers run in the
interpreter that GLARP_FORECAST_PYTHON names, which needs statsforecast and lightgbm.
"""

import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks import real_data
from benchmarks.arguments import chosen
from benchmarks.forecast_peers import LEVELS, PEERS
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.baselines import LAST_VALUE, usual_season
from glarp_dask.models.core.forecasts import ForecastOptions

Reader = Callable[[Path], xr.DataArray]

_FAR = 4
_HOSPITAL_MONTHS = 12


def random_walks(_folder: Path) -> xr.DataArray:
    return as_series(np.random.default_rng(0).standard_normal((1000, 10)).cumsum(axis=0))


def count_panel(read: Reader, test: int) -> pd.DataFrame:
    """One step ahead over the last `test` steps, and `Auto` four steps ahead too.

    A peer gives 19 quantiles, so every model also gets `crps_19`: twice the mean quantile loss at those.
    """
    data = read(real_data.data_folder())
    observed, rows = data.values[-test:], {}
    for name, model in {"Auto": gd.Auto(), "GLARP": gd.GLARP(family="negative_binomial")}.items():
        began = time.process_time()
        forecast = model.fit(data[:-test])._predictive(data)[0].last(test)
        rows[name] = {"crps": scores.crps(forecast, observed), "seconds": time.process_time() - began}
        rows[name]["coverage"] = scores.coverage(forecast, observed)
        rows[name]["crps_19"] = _quantile_score(forecast.quantiles(LEVELS.tolist()), observed, LEVELS)
    for name, (quantiles, seconds) in _peers(data, test, rolling=True).items():
        # Counts are whole, and rounding a peer's quantiles only helps it.
        rows[name] = {"crps_19": _quantile_score(quantiles.round(), observed, LEVELS), "seconds": seconds}
    near = gd.backtest(data, {"EventRate": gd.EventRate()}, test=test, folds=1).scores.set_index("model")
    far = gd.backtest(data, {"Auto": gd.Auto()}, test=test, folds=1, horizon=_FAR).scores
    table = pd.concat([pd.DataFrame(rows).T, near.loc[["EventRate", LAST_VALUE], ["crps", "coverage"]]])
    table[f"crps_{_FAR}_ahead"] = far[far["horizon"] == _FAR].set_index("model")["crps"]
    return table[["crps", "coverage", "crps_19", f"crps_{_FAR}_ahead", "seconds"]]


def hospital() -> pd.DataFrame:
    """The weighted quantile loss of the last year, forecast from one origin."""
    data, test = real_data.hospital_patients(real_data.data_folder()), _HOSPITAL_MONTHS
    observed, deciles, found = data.values[-test:], LEVELS[1::2], {}
    for name, model in {"Auto": gd.Auto(), f"Auto(horizon={test})": gd.Auto(horizon=test)}.items():
        began = time.process_time()
        forecast = model.fit(data[:-test])._predictive_ahead(ForecastOptions(horizon=test))[0]
        found[name] = forecast.quantiles(LEVELS.tolist()), time.process_time() - began
    rows = {
        name: (_quantile_score(quantiles[1::2], observed, deciles) / observed.mean(), seconds)
        for name, (quantiles, seconds) in (found | _peers(data, test, rolling=False)).items()
    }
    return pd.DataFrame(rows, ["weighted_quantile_loss", "seconds"]).T


def single_models(read: Reader) -> pd.DataFrame:
    """One step ahead over the last tenth, against each model that could be chosen by hand."""
    data = read(real_data.data_folder())
    lowest = float(data.min())
    models: dict[str, Any] = {"Auto": gd.Auto(), "ARIMA": gd.ARIMA(max_order=(2, 1, 1))}
    models["GLARP, Gaussian"] = gd.GLARP(family="gaussian", lags=2)
    if lowest >= 0:
        models["GLARP of logs"] = gd.GLARP(family="gaussian", lags=2, prepare="log" if lowest else "log1p")
    if lowest >= 0 and not np.nansum(data.values % 1):
        models["GLARP, negative binomial"] = gd.GLARP(family="negative_binomial", lags=2)
        models["EventRate"] = gd.EventRate()
    else:
        models["SparseGEV"] = gd.SparseGEV()
    table = gd.backtest(data, models, test=0.1, folds=1).scores.set_index("model")[["crps", "coverage"]]
    return table.assign(over_best_single=table["crps"] / table["crps"].drop("Auto").min())


def _quantile_score(quantiles: Array, observed: Array, levels: Array) -> float:
    excess, level = observed - quantiles, levels[:, None, None]
    return 2 * np.nanmean(np.maximum(level * excess, (level - 1) * excess))


def _peers(data: xr.DataArray, test: int, *, rolling: bool) -> dict[str, tuple[Array, float]]:
    """Each peer's quantiles (level, time, series) and CPU seconds."""
    if not (python := os.environ.get("GLARP_FORECAST_PYTHON")):
        print("No peers: set GLARP_FORECAST_PYTHON to an interpreter that has statsforecast and lightgbm.")
        return {}
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "data.npz"), Path(folder, "found.npz")
        given = {"split": len(data) - test, "season": usual_season(data, len(data)) or 1, "rolling": rolling}
        np.savez(source, values=data.values.astype(float), **given)
        script = Path(__file__).with_name("forecast_peers.py")
        subprocess.run([python, "-W", "ignore", script, source, result], check=True)
        with np.load(result) as found:
            return {name: (found[name], float(found[f"{name} seconds"])) for name in PEERS}


PARTS: dict[str, dict[str, Callable[[], pd.DataFrame]]] = {
    "counts": {
        "influenza": partial(count_panel, real_data.german_influenza, 104),
        "admissions": partial(count_panel, real_data.us_admissions, 52),
        "measles": partial(count_panel, real_data.measles, 32),
        "chickenpox": partial(count_panel, real_data.chickenpox, 53),
        "burglaries": partial(count_panel, real_data.burglaries, 8),
    },
    "hospital": {"hospital": hospital},
    "measurements": {
        read.__name__: partial(single_models, read)
        for read in (
            real_data.tweets,
            real_data.uk_wind,
            real_data.german_wind,
            real_data.french_wind,
            real_data.danube,
            real_data.air_quality,
            random_walks,
        )
    },
}


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    cases = {name: run for part in PARTS.values() for name, run in part.items()}
    wanted = chosen({**PARTS, **cases}, "part")
    for name in dict.fromkeys(name for word in wanted for name in PARTS.get(word, [word])):
        table = cases[name]().rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="")
        print(f"\n{name}\n{table}", flush=True)


if __name__ == "__main__":
    main()
