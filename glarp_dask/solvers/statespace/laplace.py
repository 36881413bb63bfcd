"""The Laplace approximation to the posterior of a few hidden states that are seen through any family.

The states follow z_t = D z_{t−1} + N(0, Q), from N(0, I) at the start of each segment. Around a guess, the
losses of step t are a quadratic with gradient g_t and Hessian J_t, so that a Newton step on the whole path is
a Kalman smoother. J_t differs at every step, so unlike in `kalman` no covariance can be reused, and the whole
recursion is compiled instead. With 2,000 steps and 3 states, that is 80 times as fast as `kalman`.
"""

import math
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_LEAST_NOISE = 1e-6


class Chain(NamedTuple):
    """D and Q, both (r, r)."""

    transition: Array
    noise: Array


class Belief(NamedTuple):
    """Means (T, r) and covariances (T, r, r)."""

    means: Array
    covariances: Array


class PathPosterior(NamedTuple):
    """The states given all steps, Σ_t Cov(z_t, z_{t−1}), and the log-determinant of the path's covariance."""

    belief: Belief
    lagged: Array
    log_volume: float


def step_sums(gradient: Array, curvature: Array, loadings: Array) -> tuple[Array, Array]:
    """g_t = Σ_i ℓ′_it b_i, (T, r), and J_t = Σ_i ℓ″_it b_i b_i′, (T, r, r), from ℓ′ and ℓ″ (series, T)."""
    count = loadings.shape[1]
    outer = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), count**2)
    return gradient.T @ loadings, (curvature.T @ outer).reshape(curvature.shape[1], count, count)


def filter_states(
    chain: Chain, guess: Array, slope: Array, information: Array, first: Array
) -> tuple[Belief, Belief, float]:
    """z_t given the steps before t, z_t given those up to t, and Σ_t log of the covariances' ratio.

    `slope` and `information` are g and J at `guess` (T, r). `first` (T) marks the start of each segment.
    """
    projected = np.einsum("tij,tj->ti", information, guess) - slope
    before, after = (Belief(np.zeros(guess.shape), np.zeros(information.shape)) for _ in range(2))
    given = [np.array(part, float, order="C") for part in (*chain, information, projected)]
    return before, after, _forward(*[*given, np.array(first), *before, *after])


def smooth_states(
    chain: Chain, guess: Array, slope: Array, information: Array, first: Array
) -> PathPosterior:
    """One Newton step on the whole path, for the arguments of `filter_states`."""
    before, after, log_shrinkage = filter_states(chain, guess, slope, information, first)
    lagged = _backward(np.array(chain.transition, float, order="C"), np.array(first), *before, *after)
    return PathPosterior(after, lagged, log_shrinkage + (~first).sum() * np.linalg.slogdet(chain.noise)[1])


def refit_chain(
    posterior: PathPosterior, first: Array, centre: bool
) -> tuple[Chain, Belief, Array, Array, float]:
    """Standardise the states, z ← R⁻¹(z − m), and fit D and Q to them.

    Gives the chain, the new states, m, R and the Kullback–Leibler divergence of the posterior from the chain.
    Moving the scale into the loadings at every round (parameter expansion) spares EM most of its rounds.
    """
    (means, covariances), (n_steps, count) = posterior.belief, posterior.belief.means.shape
    shift = means.mean(axis=0) * centre
    root = np.linalg.cholesky((means - shift).T @ (means - shift) / n_steps + covariances.mean(axis=0))
    whiten = np.linalg.inv(root)
    belief = turned(Belief(means - shift, covariances), whiten)
    later = np.flatnonzero(~first)

    def moment(steps: Array) -> Array:
        return belief.means[steps].T @ belief.means[steps] + belief.covariances[steps].sum(axis=0)

    cross = belief.means[later].T @ belief.means[later - 1] + whiten @ posterior.lagged @ whiten.T
    transition = cross @ np.linalg.pinv(moment(later - 1), hermitian=True)
    noise = (moment(later) - transition @ cross.T) / max(len(later), 1)
    noise = (noise + noise.T) / 2 + _LEAST_NOISE * np.eye(count)
    log_volume = posterior.log_volume - 2 * n_steps * np.log(root.diagonal()).sum()
    divergence = np.trace(moment(first)) - first.sum() * count + len(later) * np.linalg.slogdet(noise)[1]
    return Chain(transition, noise), belief, shift, root, float(divergence - log_volume) / 2


def turned(belief: Belief, matrix: Array) -> Belief:
    """The belief about `matrix` · z."""
    return Belief(belief.means @ matrix.T, matrix @ belief.covariances @ matrix.T)


@kernel()
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@kernel()
def _invert(matrix: Array, out: Array) -> float:
    """Sweep a positive definite matrix into its inverse, and give its log-determinant."""
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        for j in range(size):
            out[i, j] = (matrix[i, j] + matrix[j, i]) / 2
    for k in range(size):
        pivot = out[k, k]
        log_determinant += math.log(pivot)
        out[k, k] = 1.0
        for j in range(size):
            out[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(size):
                    out[i, j] -= factor * out[k, j]
    return log_determinant


@kernel()
def _forward(
    transition: Array,
    noise: Array,
    information: Array,
    projected: Array,
    first: Array,
    prior_means: Array,
    priors: Array,
    means: Array,
    covariances: Array,
) -> float:
    """P⁻ = D P D′ + Q, P = (P⁻⁻¹ + J)⁻¹ and m = m⁻ + P (h − J m⁻), into arrays of zeros."""
    size, log_shrinkage = len(noise), 0.0
    scratch, innovation = np.empty((size, size)), np.empty(size)
    for t in range(len(first)):
        if not first[t]:
            _multiply(transition, covariances[t - 1], scratch)
        for i in range(size):
            if first[t]:
                priors[t, i, i] = 1.0
                continue
            for j in range(size):
                prior_means[t, i] += transition[i, j] * means[t - 1, j]
                priors[t, i, j] = noise[i, j]
                for k in range(size):
                    priors[t, i, j] += scratch[i, k] * transition[j, k]
        log_shrinkage -= _invert(priors[t], scratch)
        for i in range(size):
            innovation[i] = projected[t, i]
            for j in range(size):
                scratch[i, j] += information[t, i, j]
                innovation[i] -= information[t, i, j] * prior_means[t, j]
        log_shrinkage -= _invert(scratch, covariances[t])
        for i in range(size):
            means[t, i] = prior_means[t, i]
            for j in range(size):
                means[t, i] += covariances[t, i, j] * innovation[j]
    return log_shrinkage


@kernel()
def _backward(
    transition: Array, first: Array, prior_means: Array, priors: Array, means: Array, covariances: Array
) -> Array:
    """Rauch–Tung–Striebel, in place, with the gain G′ = P⁻⁻¹ D P. Gives Σ_t Cov(z_t, z_{t−1})."""
    size = len(transition)
    cross, precision = np.empty((size, size)), np.empty((size, size))
    gain, lagged, total = np.empty((size, size)), np.empty((size, size)), np.zeros((size, size))
    for t in range(len(first) - 1, 0, -1):
        if first[t]:
            continue
        _multiply(transition, covariances[t - 1], cross)
        _invert(priors[t], precision)
        _multiply(precision, cross, gain)
        _multiply(covariances[t], gain, lagged)
        for k in range(size):
            for i in range(size):
                means[t - 1, i] += gain[k, i] * (means[t, k] - prior_means[t, k])
                total[k, i] += lagged[k, i]
                for j in range(size):
                    covariances[t - 1, i, j] += gain[k, i] * (lagged[k, j] - cross[k, j])
    return total
