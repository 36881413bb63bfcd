"""How often 90% bands hold what they should: `python -m benchmarks.calibration [simulated|real]`."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.networks import count_tables
from benchmarks.real_data import data_folder
from glarp_dask.evaluate.scores import coverage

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


def held_out_coverage(model: Any, data: xr.DataArray, share: float) -> float:
    """Of one-step bands, on the last `share` of the data."""
    tested = int(np.ceil(share * len(data)))
    predictive, observed = model.fit(data[:-tested])._predictive(data)
    return float(coverage(predictive.last(tested), observed.values[-tested:]))


def simulated_coverage(name: str) -> float:
    model, simulator, options = WELL_SPECIFIED[name]
    return held_out_coverage(model, gd.simulate(simulator, **options).data, 1 / 3)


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
    parts = chosen(["simulated", "real"], "part")
    for name in WELL_SPECIFIED if "simulated" in parts else ():
        print(f"{name}: {simulated_coverage(name):.1%}")
    for name, (data, models) in real_cases().items() if "real" in parts else ():
        shares = (f"{label} {held_out_coverage(model, data, 0.1):.1%}" for label, model in models.items())
        print(f"{name}:", ", ".join(shares))


if __name__ == "__main__":
    main()
