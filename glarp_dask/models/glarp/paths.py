"""Simulating the paths that follow the last values, with the checks and warnings that this needs."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import own_clock
from glarp_dask.data.time.clock import decode_time, describe_time, future_times
from glarp_dask.families.predictive import Simulated
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.gaps import draw_last_values, stored_gap_model
from glarp_dask.models.core.lags import fill_last_values
from glarp_dask.models.core.network.stability import spectral_radius, warn_if_unstable
from glarp_dask.models.glarp.covariates import Covariates
from glarp_dask.models.glarp.parameters import GLARPParameters


def run_forward(fit: GLARPParameters, future: Future, recent: Array) -> Simulated:
    """Paths of all series over `future.times`, after the values `recent` (time, series), oldest first."""
    labels, needed, several_steps = fit._dataset.indexes["series"], fit._acting, len(future.times) > 1
    future.require_room_for_paths(len(labels))
    if several_steps:
        fit._require_future_of(np.flatnonzero(needed))
    recursion = fit._recursion
    with np.errstate(invalid="ignore", divide="ignore"):
        past = recursion.terms.phi(recent)
    rng, lags = np.random.default_rng(future.seed), recursion.terms.lags
    past = np.where(np.isfinite(past), past, np.nan)
    if (gap_model := stored_gap_model(fit._dataset)) and np.isnan(past[-lags:, recursion.sources]).any():
        past = np.maximum(draw_last_values(gap_model, past, lags, future.paths, rng), fit.model._lowest_term)
    else:
        past = fill_last_values(past[-lags:], fit._dataset["typical"].values, needed, labels)[..., None]
    run = recursion.run(
        _covariates(fit, future),
        past,
        fit._memory(future.history),
        future.paths,
        rng,
        fit._drive(future, rng),
    )
    if run.capped_share > 0.01:
        warn(
            f"The model is unstable: {run.capped_share:.0%} of the simulated paths ran away and were "
            "capped. Try a larger penalty, bounds, or transform='clip'."
        )
    elif several_steps and recursion.is_linear:
        warn_if_unstable(spectral_radius(recursion.weights, recursion.terms.kernels))
    return run


def _last_segment_time(stored: xr.Dataset, history: xr.DataArray | None) -> Any:
    if "last_segment_time" not in stored.attrs:
        return None
    return decode_time(stored.attrs["last_segment_time"]) if history is None else own_clock(history)[-1]


def _covariates(fit: GLARPParameters, future: Future) -> Covariates:
    stored = fit._dataset
    clock = xr.DataArray(attrs=stored.attrs["data"])
    if (last := _last_segment_time(stored, future.history)) is not None:  # the last trial goes on
        own = future_times(last, clock.attrs["step"], len(future.times))
        clock = xr.DataArray(np.zeros(len(own)), {"segment_time": ("time", own)}, "time", attrs=clock.attrs)
    covariates = fit.model._covariates(future.times, stored.indexes["series"], clock)
    if (unknown := np.isnan(covariates.columns).any(axis=0)).any():
        raise InputError(
            f"`inputs` has no value for {describe_time(future.times[unknown][0])}. Give them for the "
            "whole horizon."
        )
    return covariates
