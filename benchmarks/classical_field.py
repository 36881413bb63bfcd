"""Six-month forecasts of Pacific sea-surface temperature: `python -m benchmarks.classical_field`.

The data are those of Cressie and Wikle (2011): monthly anomalies from January 1970.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks.real_data import data_folder
from glarp_dask.models.field.fit import FieldFit
from glarp_dask.report.correlograms import write_figure
from glarp_dask.report.maps import forecast_figure

LEAD, BAND = 6, (0.05, 0.95)


def pacific(folder: Path) -> xr.DataArray:
    folder = folder / "sst_cressie_wikle"
    sea = {"mask": folder / "SSTlandmask.csv", "invert_mask": True, "coords": folder / "SSTlonlat.csv"}
    field = gd.read(folder / "SSTdata.csv", transpose=True, **sea)
    return field.assign_coords(time=pd.date_range("1970", periods=len(field), freq="MS")).drop_attrs(
        deep=False
    )


def skill(fit: FieldFit, field: xr.DataArray) -> dict[str, float]:
    """From 1997 on, for the Niño 3.4 region (5°S to 5°N, 170°W to 120°W) and for single cells."""
    region = (abs(field["lat"]) <= 5) & (field["lon"] >= 190) & (field["lon"] <= 240)
    index = fit.predict_average(field, region, BAND)
    index = index.assign(persistence=index["observed"].shift(time=LEAD)).sel(time=slice("1997", None))
    cells = fit.predict(field, BAND).assign(observed=field).sel(time=slice("1997", None))

    def covered(forecast: xr.Dataset) -> float:
        low, high = forecast["quantiles"].values
        return float(((low <= forecast["observed"]) & (forecast["observed"] <= high)).mean())

    return {
        "months": index.sizes["time"],
        "correlation": np.corrcoef(index["predicted_mean"], index["observed"])[0, 1],
        "correlation of persistence": np.corrcoef(index["persistence"], index["observed"])[0, 1],
        "coverage of the 90% band": covered(index),
        "coverage in single cells": covered(cells),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="pacific.png", help="where to draw October 1997 and 1998")
    figure, field = parser.parse_args().figure, pacific(data_folder())
    fit = gd.FieldModel(n_modes=10, lead=LEAD).fit(field.sel(time=slice(None, "1996")))
    print(fit, pd.Series(skill(fit, field)).to_string(float_format="{:.3g}".format), sep="\n")
    octobers = [
        fit.forecast(LEAD, BAND, history=field.sel(time=slice(None, f"{year}-04"))).isel(time=[-1])
        for year in (1997, 1998)
    ]
    write_figure(forecast_figure(xr.concat(octobers, "time"), field, label="Anomaly, °C"), figure)


if __name__ == "__main__":
    main()
