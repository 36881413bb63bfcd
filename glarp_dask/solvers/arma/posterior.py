"""Draws from the posterior of an ARIMA model, under the exact likelihood.

The prior is uniform on every partial autocorrelation, flat on the trend and 1/σ² on the variance, so it has
no units. The trend and variance integrate out, which leaves for the weights

    p(weights | y) ∝ |V|^−½ |X′V⁻¹X|^−½ squares^−(n − c)/2.

Metropolis steps alternate between a Student t fitted at the mode and a random walk of the same shape.
"""

import zlib

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.arma.polynomials import Orders
from glarp_dask.solvers.arma.sample import Sample
from glarp_dask.solvers.stats.quasi_newton import curvature, inverse_where_definite, minimise

_WARM_UP = 40  # in kept draws
_THINNING = 5
_TAIL = 4.0  # degrees of freedom of the proposal


def posterior_draws(sample: Sample, orders: Orders, which: Array, n_draws: int, seed: int) -> Array:
    """(series, draw, size + 3): the weights, mean, slope and variance."""
    # Seeded by its own values, a series gets the same draws wherever it stands in the data.
    own = (zlib.crc32(np.nan_to_num(sample.changes_by_series[at]).tobytes()) for at in which)
    generators = [np.random.default_rng([seed, key]) for key in own]
    points = np.zeros((len(which), n_draws, 0))
    if orders.size:
        points = _chains(sample, orders, which, n_draws, generators)
    weights = orders.from_partials(np.tanh(points))
    given = sample.profile(orders, weights.reshape(len(which) * n_draws, -1), np.repeat(which, n_draws))
    n_terms = sum(sample.terms)
    freedom = np.maximum(given.n[::n_draws] - n_terms, 1)
    chi_squares = [rng.chisquare(df, n_draws) for rng, df in zip(generators, freedom, strict=True)]
    variance = given.squares / np.concatenate(chi_squares)
    noise = np.concatenate([rng.standard_normal((n_draws, n_terms)) for rng in generators])
    root = np.linalg.cholesky(given.trend_spread)
    trend = given.trend + np.einsum("sij,sj->si", root, noise) * np.sqrt(variance)[:, None]
    rest = np.c_[sample.with_all_terms(trend), variance].reshape(len(which), n_draws, 3)
    return np.concatenate([weights, rest], axis=-1)


def _chains(sample: Sample, orders: Orders, which: Array, n_draws: int, generators: list) -> Array:
    """(series, draw, size), as the inverse hyperbolic tangents of the partial autocorrelations."""
    size, scale = orders.size, sample.moments.n

    def energy(points: Array, series: Array) -> Array:
        """Minus the log posterior."""
        given = sample.profile(orders, orders.from_partials(np.tanh(points)), series)
        with np.errstate(invalid="ignore"):
            trend = np.linalg.slogdet(given.trend_spread)[1]
        fit = given.log_determinant - trend + (given.n - sum(sample.terms)) * np.log(given.squares)
        total = fit / 2 + 2 * np.logaddexp(points, -points).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    start = np.zeros((len(which), size))
    mode = minimise(lambda points, series: energy(points, series) / scale[series], start, which, 100)[0]
    hessian = curvature(lambda points, series: energy(points, series)[:, None], mode, which, 1e-3)[0]
    covariance = inverse_where_definite(hessian + np.eye(size))  # no wider than the prior
    root = np.linalg.cholesky(np.where(np.isnan(covariance), 0.1 * np.eye(size), 1.3 * covariance))

    n_steps = (_WARM_UP + n_draws) * _THINNING
    jumps = np.array([rng.standard_normal((n_steps, size)) for rng in generators])
    stretch = np.sqrt(_TAIL / np.array([rng.chisquare(_TAIL, n_steps) for rng in generators]))
    exponentials = np.array([rng.standard_exponential(n_steps) for rng in generators])
    current, level, path = np.zeros_like(mode), energy(mode, which), np.empty_like(jumps)
    for step in range(n_steps):
        proposal = jumps[:, step] * stretch[:, step, None]
        if step % 2:
            proposal, odds = current + proposal * (1.5 / np.sqrt(size)), 0.0
        else:
            distances = (np.log1p((point**2).sum(axis=1) / _TAIL) for point in (proposal, current))
            odds = (_TAIL + size) / 2 * np.subtract(*distances)
        proposed = energy(mode + np.einsum("sij,sj->si", root, proposal), which)
        moves = proposed < level + odds + exponentials[:, step]
        current[moves], level[moves] = proposal[moves], proposed[moves]
        path[:, step] = current
    return mode[:, None] + np.einsum("sij,sdj->sdi", root, path[:, _WARM_UP * _THINNING :: _THINNING])
