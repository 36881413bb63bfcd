"""`feature_influence`: how the features of many entities act on one another."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import as_series

_DIMS = ("time", "entity", "feature")
_ENOUGH_CLUSTERS = 30


class InfluenceOptions(Options):
    lags: int = Field(default=1, ge=1, description="How many steps back a feature can act.")
    within: bool = Field(
        default=False,
        description="Take off each entity's own means, so that lasting differences do not count.",
    )


def feature_influence(data: Any, *, lags: int = 1, within: bool = False) -> pd.DataFrame:
    """Fit z_t = b + Σ_l M_l z_{t−l} + e_t to standardised features z, with one M_l for all entities.

    `data` is a DataArray (time, entity, feature), a DataFrame with the columns `time`, `entity` and one for
    each feature, or the (time, series) data of a single entity. The result has `source, target, lag,
    influence, standard_error, p_value`, strongest first.

    Each feature is standardised over all entities. An influence of 0.3 means that one standard deviation more
    of the source predicts 0.3 more of the target, `lag` steps later.

    Standard errors are clustered by entity from 30 entities on. Lasting differences between entities count as
    influence unless `within=True`, which in turn biases short panels downwards.
    """
    from statsmodels.regression.linear_model import OLS

    options = InfluenceOptions(lags=lags, within=within)
    values, age, names = _standardised(data, options.within)
    require_memory(40 * values.size * options.lags, "The pooled regression", "Use fewer entities or lags.")
    rows = np.flatnonzero(age >= options.lags)
    windows = values[rows[:, None] - np.arange(min(options.lags, len(age)) + 1)].transpose(0, 2, 1, 3)
    complete = np.isfinite(windows).all(axis=(2, 3))
    windows, entity = windows[complete], np.nonzero(complete)[1]
    if len(windows) <= options.lags * len(names) + 1:
        raise InputError(
            f"{len(names)} features with {options.lags} lags need over {options.lags * len(names) + 1} "
            f"complete rows after the first lags, but there are {len(windows):,}. Use fewer lags."
        )
    design = np.c_[windows[:, 1:].reshape(len(windows), -1), np.ones(len(windows))]
    if np.linalg.matrix_rank(design.T @ design, hermitian=True, rtol=1e-12) < design.shape[1]:
        raise InputError(
            f"Some of the features {name_some(names)} determine another one. Leave that one out."
        )
    # The errors of one entity belong together, but clusters only work when there are many.
    errors: dict[str, Any] = {"cov_type": "HC1"}
    if len(np.unique(entity)) >= _ENOUGH_CLUSTERS:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": entity}}
    terms = {
        "source": np.tile(names, options.lags),
        "lag": np.repeat(np.arange(options.lags) + 1, len(names)),
    }
    tables = []
    for column, target in enumerate(names):
        fit = OLS(windows[:, 0, column], design).fit(**errors)
        estimates = {
            "influence": fit.params[:-1],
            "standard_error": fit.bse[:-1],
            "p_value": fit.pvalues[:-1],
        }
        tables.append(pd.DataFrame({"source": terms["source"], "target": target} | terms | estimates))
    return pd.concat(tables).sort_values("influence", key=np.abs, ascending=False, ignore_index=True)


def _standardised(data: Any, within: bool) -> tuple[Array, Array, pd.Index]:
    """The features that vary as (time, entity, feature), each row's age in its segment, and their names."""
    if isinstance(data, pd.DataFrame) and "entity" in data.columns:
        data = _from_long(data)
    if isinstance(data, xr.DataArray) and data.ndim == 3:
        if set(data.dims) != set(_DIMS):
            raise InputError(f"The dimensions are {name_some(data.dims)}. Name them {name_some(_DIMS)}.")
        names, clock = data.get_index("feature"), data["time"].coords
        flat = data.transpose(*_DIMS).values.reshape(data.sizes["time"], -1)
        series = as_series(xr.DataArray(flat, clock, ("time", "series"), attrs=data.attrs))
    else:
        series = as_series(data)
        names = series.indexes["series"]
    values = np.where(np.isfinite(series), series, np.nan).astype(float).reshape(len(series), -1, len(names))
    size = np.sqrt(mean_of_known(values.reshape(-1, len(names)) ** 2))
    values -= mean_of_known(values if within else values.reshape(-1, len(names)))
    spread = np.sqrt(mean_of_known(values.reshape(-1, len(names)) ** 2))
    if not (varies := spread > 1e-13 * size).any():
        raise InputError("No feature varies, so none can act on another.")
    if not varies.all():
        warn(f"The features {name_some(names[~varies])} do not vary, and are left out.")
    return values[..., varies] / spread[varies], ages(series), names[varies]


def _from_long(table: pd.DataFrame) -> xr.DataArray:
    if "time" not in table.columns:
        raise InputError(f"A table of entities needs a column 'time'. It has {name_some(table.columns)}.")
    table = table.set_index(["time", "entity"])
    if table.index.has_duplicates:
        time, entity = table.index[table.index.duplicated()][0]
        raise InputError(
            f"The entity {str(entity)!r} has several rows at time {time}. Combine them into one."
        )
    if len(text := table.select_dtypes(exclude=["number", "bool"]).columns):
        raise InputError(f"The columns {name_some(text)} are not numbers. Leave them out.")
    return table.astype(float).to_xarray().to_dataarray("feature")
