"""Forecasts of a hidden autoregression seen through GEV noise, by Gaussian moment matching at every step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.gev.hidden_location import filter_jointly, marginal_likelihood
from glarp_dask.solvers.statespace.hidden_var import Autoregression

_LARGEST_JOINT = 160


class LocationBelief(NamedTuple):
    """The last lags of μ, newest first. A large model keeps only the diagonal of the covariance."""

    mean: Array
    covariance: Array


def filter_locations(
    model: Autoregression, values: Array, censored: Array, scale: Array, xi: Array
) -> tuple[Array, Array, LocationBelief]:
    """The mean and variance (time, series) of each μ_t given the earlier `values` (series, time)."""
    n, size = model.weights.shape
    if size <= _LARGEST_JOINT:
        return _jointly(model, values.T, censored.T, scale, xi, LocationBelief(np.zeros(size), np.eye(size)))
    means, variances = np.zeros(values.T.shape), np.ones(values.T.shape)
    mean, variance, squares, noise = np.zeros(size), np.ones(size), model.weights.power(2), model.total_noise
    for t, (m, v) in enumerate(zip(means, variances, strict=True)):
        if model.has_history[t]:
            m[:], v[:] = model.intercept + model.weights @ mean, noise + squares @ variance
        terms = marginal_likelihood(values[:, t] - m, v, scale, xi, censored[:, t])
        mean = np.r_[m + v * terms.slope, mean[:-n]]
        variance = np.r_[v * np.clip(1 - v * terms.curvature, 0, 1), variance[:-n]]
    return means, variances, LocationBelief(mean, variance)


def look_ahead(
    model: Autoregression, belief: LocationBelief, horizon: int, paths: int, seed: int
) -> tuple[Array, Array]:
    """The same moments for the steps after `belief`. A large model simulates the variances past the first."""
    n = len(model.noise)
    if belief.covariance.ndim == 2:
        blank, model = np.full((horizon, n), np.nan), replace(model, has_history=np.ones(horizon, bool))
        return _jointly(model, blank, blank > 0, np.ones(n), np.zeros(n), belief)[:2]
    rng = np.random.default_rng(seed)
    means, variances = np.empty((2, horizon, n))
    mean = belief.mean
    deviations = np.sqrt(belief.covariance)[:, None] * rng.standard_normal((len(belief.mean), paths))
    for t in range(horizon):
        means[t], carried = model.intercept + model.weights @ mean, model.weights @ deviations
        variances[t] = model.total_noise + (carried**2).mean(axis=1)
        carried += np.sqrt(model.noise)[:, None] * rng.standard_normal(carried.shape)
        carried += model.loadings @ rng.standard_normal((model.loadings.shape[1], paths))
        mean, deviations = np.r_[means[t], mean[:-n]], np.r_[carried, deviations[:-n]]
    variances[0] = model.total_noise + model.weights.power(2) @ belief.covariance
    return means, variances


def _jointly(
    model: Autoregression, values: Array, censored: Array, scale: Array, xi: Array, belief: LocationBelief
) -> tuple[Array, Array, LocationBelief]:
    means, variances = np.empty((2, *values.shape))
    given = (
        values,
        censored,
        model.has_history,
        model.weights.toarray(),
        model.intercept,
        model.covariance,
        scale,
        xi,
    )
    belief = LocationBelief(belief.mean.copy(), belief.covariance.copy())
    filter_jointly(*(np.array(array, order="C") for array in given), *belief, means, variances)  # type: ignore[call-arg]
    return means, variances, belief
