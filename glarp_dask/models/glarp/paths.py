"""Simulating the paths that follow the last values, with the checks and warnings that this needs."""

import numpy as np

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Simulated
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.gaps import draw_last_values, stored_gap_model
from glarp_dask.models.core.inputs.values import future_clock, require_known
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


def _covariates(fit: GLARPParameters, future: Future) -> Covariates:
    stored = fit._dataset
    covariates = fit.model._covariates(future.times, stored.indexes["series"], future_clock(stored, future))
    require_known(covariates.columns, future.times)
    return covariates
