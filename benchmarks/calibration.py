"""How often 90% bands hold what they should: `python -m benchmarks.calibration`."""

import warnings
from typing import Any

import pandas as pd

import glarp_dask as gd
from benchmarks.networks import count_tables
from benchmarks.real_data import data_folder

SMALL = {"n_series": 10, "n_steps": 1200}
FAMILIES: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "poisson": {},
    "bernoulli": {},
    "binomial": {"trials": 5},
    "negative_binomial": {},
    "exponential": {},
    "com_poisson": {},
    "gumbel": {},
}

# Each model with the simulator, and its options, for which it is well specified.
WELL_SPECIFIED: dict[str, tuple[Any, str, dict[str, Any]]] = {
    f"GLARP, {family}": (gd.GLARP(family=family, **more), "glarp", SMALL | {"family": family} | more)
    for family, more in FAMILIES.items()
} | {
    "LowRankGLARP": (gd.LowRankGLARP(family="gaussian"), "lowrank", SMALL | {"family": "gaussian"}),
    "HiddenGLARP": (gd.HiddenGLARP(family="poisson"), "hidden", SMALL | {"n_series": 20}),
    "LDS": (gd.LDS(n_states=4), "lds", {"n_series": 216, "n_steps": 1200, "n_states": 4}),
    "SparseGEV": (gd.SparseGEV(lags=2), "sparse-gev", SMALL),
    "GEV": (gd.GEV(), "gev", SMALL),
    "CopulaGranger": (gd.CopulaGranger(), "glarp", SMALL | {"family": "gaussian"}),
    "TransferEntropy": (
        gd.TransferEntropy(),
        "glarp",
        {"n_series": 6, "n_steps": 1200, "family": "gaussian"},
    ),
    "ARIMA": (gd.ARIMA(), "arima", SMALL),
    "EventRate": (gd.EventRate(), "rate", SMALL),
    "FieldModel": (gd.FieldModel(), "field", {"n_series": 100, "n_steps": 1200}),
}


def simulated_coverage(name: str, horizon: int) -> list[float]:
    """At each step up to `horizon`, on the last third of one simulation."""
    model, simulator, options = WELL_SPECIFIED[name]
    result = gd.backtest(
        gd.simulate(simulator, **options).data, {name: model}, test=1 / 3, horizon=horizon, origins=100
    )
    return result.scores.loc[result.scores["model"] == name, "coverage"].tolist()


def real_cases() -> dict[str, tuple[Any, dict[str, Any]]]:
    folder = data_folder()
    cases = {
        name: (
            data,
            {family: gd.GLARP(family=family, lags=lags) for family in ("poisson", "negative_binomial")}
            | {"EventRate": gd.EventRate()},
        )
        for name, (data, lags) in count_tables(folder).items()
    }
    linear = {"gaussian": gd.GLARP(family="gaussian", lags=2), "ARIMA": gd.ARIMA(order=(2, 0, 0))}
    maxima = {
        "gumbel": gd.GLARP(family="gumbel", lags=2),
        "SparseGEV": gd.SparseGEV(lags=2),
        "CopulaGranger": gd.CopulaGranger(lags=2),
        "GEV": gd.GEV(),
    }
    sea = folder / "sst_cressie_wikle"
    sst = gd.read(sea / "SSTdata.csv", transpose=True, mask=sea / "SSTlandmask.csv", invert_mask=True)
    return cases | {
        "UK wind": (gd.read(folder / "uk_wind_gnar/log_wind.csv"), linear),
        "German wind maxima": (gd.read(folder / "german_wind_max/wind.csv")[-4000:], linear | maxima),
        "resting scan": (
            gd.read(folder / "surface_brainspace/derived_sub-010188_ico3.dtseries.nii"),
            {"LDS": gd.LDS(n_states=20)},
        ),
        "Pacific SST": (sst, {"FieldModel": gd.FieldModel(n_modes=10)}),
    }


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in WELL_SPECIFIED:
        print(
            f"{name}: 1 step {simulated_coverage(name, 1)[0]:.1%}, 3 steps "
            f"{simulated_coverage(name, 3)[-1]:.1%}"
        )
    for name, (data, models) in real_cases().items():
        scores: pd.DataFrame = gd.backtest(data, models).scores
        print(
            f"{name}:",
            ", ".join(
                f"{row.model} {row.coverage:.1%}" for row in scores.itertuples() if row.model in models
            ),
        )


if __name__ == "__main__":
    main()
