"""Particle smoothing of a hidden autoregression seen through GEV noise: a reference for small problems.

A filter runs forward with resampling, and whole paths are then drawn backward through its particles.
"""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.gev import Extreme
from glarp_dask.solvers.gev.hidden_location import marginal_likelihood
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior, window_moments

_FREEDOM = 5  # of the Student proposal: a Gaussian one can give weights of infinite variance
_STUDENT_CONSTANT = -special.betaln(0.5, _FREEDOM / 2) - np.log(_FREEDOM) / 2


class CollapseError(ArithmeticError):
    """No particle can explain an observation."""


def log_likelihood(excess: Array, scale: Array, xi: Array, censored: Array) -> Array:
    """log p(x | μ) for `excess` = x − μ, and 0 where x is missing."""
    noise = Extreme(np.zeros(()), scale, xi)
    return np.where(np.isnan(excess), 0, np.where(censored, noise.log_cdf(excess), noise.log_density(excess)))


def sample_paths(
    model: Autoregression, values: Array, censored: Array, scale: Array, xi: Array, count: int, seed: int
) -> tuple[Array, float]:
    """Paths (count / 5, series, time) of μ given x (series, time), and an estimate of log p(x)."""
    rng = np.random.default_rng(seed)
    (n, n_steps), weights = values.shape, model.weights.toarray()
    states, log_weights = np.empty((n_steps, count, weights.shape[1])), np.empty((n_steps, count))
    state, evidence = np.zeros(states.shape[1:]), 0.0
    whitening = np.linalg.cholesky(np.linalg.inv(model.covariance))
    for t in range(n_steps):
        mean, variance = np.zeros((count, n)), np.ones(n)
        if model.has_history[t]:
            mean, variance = model.intercept + state @ weights.T, model.total_noise
        centre, spread = _proposal(values[:, t], censored[:, t], mean, variance, scale, xi)
        shocks = rng.standard_t(_FREEDOM, mean.shape)
        drawn = centre + spread * shocks
        proposed = _STUDENT_CONSTANT - (_FREEDOM + 1) / 2 * np.log1p(shocks**2 / _FREEDOM) - np.log(spread)
        root = whitening if model.has_history[t] else np.eye(n)
        prior = np.log(np.diag(root) / np.sqrt(2 * np.pi)) - ((drawn - mean) @ root) ** 2 / 2
        observed = log_likelihood(values[:, t] - drawn, scale, xi, censored[:, t])
        log_weights[t] = (prior + observed - proposed).sum(axis=1)
        states[t] = np.hstack([drawn, state[:, :-n]])
        if not np.isfinite(peak := log_weights[t].max()):
            raise CollapseError(t)
        running = np.exp(log_weights[t] - peak).cumsum()
        evidence += peak + np.log(running[-1] / count)
        state = states[t, np.searchsorted(running, (rng.random() + np.arange(count)) / count * running[-1])]
    return _draw_backward(model, whitening, states, log_weights, max(count // 5, 1), rng), float(evidence)


def path_moments(model: Autoregression, paths: Array, log_evidence: float) -> Posterior:
    mean, rows = paths.mean(axis=0), np.flatnonzero(model.has_history)
    window = np.concatenate([(paths - mean)[:, :, rows - lag] for lag in range(model.lags + 1)], axis=1)
    covariance = (window @ window.transpose(0, 2, 1)).mean(axis=0) / len(rows)
    return Posterior(mean, paths.var(axis=0), log_evidence, *window_moments(model, covariance))


def _proposal(
    x: Array, censored: Array, mean: Array, variance: Array, scale: Array, xi: Array
) -> tuple[Array, Array]:
    """The centre and spread of μ given x and its prior N(m, τ²).

    For Gumbel noise the mode is m + τ²/σ − σW and its curvature (1 + W)/τ², where γ = τ/σ and
    W = W₀(γ² e^{(m − x)/σ + γ²}). Other cells take their moments from quadrature.
    """
    if xi.any() or censored.any() or np.isnan(x).any():
        terms = marginal_likelihood(x - mean, variance, scale, xi, censored)
        return mean + variance * terms.slope, np.sqrt(variance * (1 - variance * terms.curvature))
    ratio = variance / scale**2
    w = special.wrightomega(np.log(ratio) + (mean - x) / scale + ratio)
    return mean + scale * (ratio - w), np.sqrt(variance / (1 + w))


def _draw_backward(
    model: Autoregression,
    whitening: Array,
    states: Array,
    log_weights: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """A particle at t is weighed by the density of each later value of the path that depends on it."""
    (n_steps, _, size), n = states.shape, len(model.noise)
    weights = model.weights.toarray()
    paths = np.empty((count, n_steps, n))
    for t in reversed(range(n_steps)):
        log_chances = np.tile(log_weights[t], (count, 1))
        for ahead in range(1, min(model.lags + 1, n_steps - t)):
            if model.has_history[t + ahead]:
                known = n * (ahead - 1)
                between = paths[:, t + ahead - 1 : t : -1].reshape(count, known)
                wanted = (paths[:, t + ahead] - model.intercept - between @ weights[:, :known].T) @ whitening
                offered = states[t, :, : size - known] @ weights[:, known:].T @ whitening
                log_chances += wanted @ offered.T - (offered**2).sum(axis=1) / 2
        running = np.exp(log_chances - log_chances.max(axis=1, keepdims=True)).cumsum(axis=1)
        paths[:, t] = states[t, (running < rng.random((count, 1)) * running[:, -1:]).sum(axis=1), :n]
    return paths.transpose(0, 2, 1)
