"""The Laplace approximation to the posterior of a few hidden states that are seen through any family.

The states follow z_t = D z_{t−1} + N(0, Q), from N(0, I) at the start of each segment. Around a guess, the
losses of step t are a quadratic with gradient g_t and Hessian J_t, so that a Newton step on the whole path is
a Kalman smoother. J_t differs at every step, so unlike in `kalman` no covariance can be reused, and the whole
recursion is compiled instead. With 2,000 steps and 3 states, that is 80 times as fast as `kalman`.

With K lags, the state holds each of the r drivers' last K values, driver by driver and newest first.
D is then a companion matrix, and Q is zero but for the newest values.
"""

import math
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_LEAST_NOISE = 1e-6


class Chain(NamedTuple):
    """D and Q, both (state, state)."""

    transition: Array
    noise: Array

    @classmethod
    def with_lags(cls, weights: Array, noise: Array) -> "Chain":
        """From the weights (r, r · K) of the state on the next values, and those values' noise (r, r)."""
        lags = weights.shape[1] // len(weights) if len(weights) else 1
        newest = np.eye(lags, 1)
        ageing = np.kron(np.eye(len(weights)), np.eye(lags, k=-1))
        return cls(np.kron(weights, newest) + ageing, np.kron(noise, newest @ newest.T))


class Belief(NamedTuple):
    """Means (T, r) and covariances (T, r, r)."""

    means: Array
    covariances: Array


class PathPosterior(NamedTuple):
    """The states given all steps, Σ_t Cov(z_t, z_{t−1}), and the log-determinant of the path's covariance."""

    belief: Belief
    lagged: Array
    log_volume: float


class RefittedChain(NamedTuple):
    """The states `belief` are R⁻¹(z − m), for m the `shift` and R the `root`.

    `divergence` is the Kullback–Leibler divergence of the posterior from the chain, and `input_weights` is C.
    """

    chain: Chain
    belief: Belief
    shift: Array
    root: Array
    divergence: float
    input_weights: Array


def step_sums(gradient: Array, curvature: Array, loadings: Array) -> tuple[Array, Array]:
    """g_t = Σ_i ℓ′_it b_i, (T, r), and J_t = Σ_i ℓ″_it b_i b_i′, (T, r, r), from ℓ′ and ℓ″ (series, T)."""
    count = loadings.shape[1]
    outer = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), count**2)
    return gradient.T @ loadings, (curvature.T @ outer).reshape(curvature.shape[1], count, count)


def filter_states(
    chain: Chain, guess: Array, slope: Array, information: Array, first: Array, pushes: Array | None = None
) -> tuple[Belief, Belief, float]:
    """z_t given the steps before t, z_t given those up to t, and Σ_t log of the covariances' ratio.

    `slope` and `information` are g and J at `guess` (T, r). `first` (T) marks the start of each segment.
    Row t of `pushes` (T, r) is a known addition to z_{t+1}.
    """
    projected = np.einsum("tij,tj->ti", information, guess) - slope
    before, after = (Belief(np.zeros(guess.shape), np.zeros(information.shape)) for _ in range(2))
    if pushes is not None:
        before.means[1:] = np.where(first[1:, None], 0, pushes[:-1])
    given = [np.array(part, float, order="C") for part in (*chain, information, projected)]
    return before, after, _forward(*[*given, np.array(first), *before, *after])


def smooth_states(
    chain: Chain, guess: Array, slope: Array, information: Array, first: Array, pushes: Array | None = None
) -> PathPosterior:
    """One Newton step on the whole path, for the arguments of `filter_states`."""
    before, after, log_shrinkage = filter_states(chain, guess, slope, information, first, pushes)
    lagged = _backward(np.array(chain.transition, float, order="C"), np.array(first), *before, *after)
    newest = chain.noise.diagonal() > 0
    log_noise = np.linalg.slogdet(chain.noise[np.ix_(newest, newest)])[1]
    return PathPosterior(after, lagged, log_shrinkage + (~first).sum() * log_noise)


def refit_chain(
    posterior: PathPosterior, first: Array, centre: bool, lags: int = 1, inputs: Array | None = None
) -> RefittedChain:
    """Standardise the states, and fit z_{t+1} = D z_t + C u_t + N(0, Q) to them, for `inputs` u (T, k).

    Moving the scale into the loadings at every round (parameter expansion) spares EM most of its rounds.
    """
    (means, covariances), (n_steps, size) = posterior.belief, posterior.belief.means.shape
    inputs = np.zeros((n_steps, 0)) if inputs is None else inputs
    newest = slice(None, None, lags)
    shift = np.repeat(means[:, newest].mean(axis=0) * centre, lags)
    second = (means - shift).T @ (means - shift) / n_steps + covariances.mean(axis=0)
    root = np.kron(np.linalg.cholesky(second[newest, newest]), np.eye(lags))
    whiten = np.linalg.inv(root)
    belief = turned(Belief(means - shift, covariances), whiten)
    later = np.flatnonzero(~first)

    def moment(steps: Array) -> Array:
        return belief.means[steps].T @ belief.means[steps] + belief.covariances[steps].sum(axis=0)

    # In units of their own, or the pseudo-inverse would drop inputs that are small beside the states.
    units = np.maximum(np.abs(inputs).max(axis=0), 1e-300)
    past = np.hstack([belief.means, inputs / units])[later - 1]
    gram, cross = past.T @ past, belief.means[later, newest].T @ past
    gram[:size, :size] += belief.covariances[later - 1].sum(axis=0)
    cross[:, :size] += (whiten @ posterior.lagged @ whiten.T)[newest]
    weights = cross @ np.linalg.pinv(gram, hermitian=True)
    noise = (moment(later)[newest, newest] - weights @ cross.T) / max(len(later), 1)
    noise = (noise + noise.T) / 2 + _LEAST_NOISE * np.eye(len(noise))
    n_values = n_steps + first.sum() * (lags - 1)  # of each driver, with those before each segment
    log_volume = posterior.log_volume - 2 * n_values * np.log(root.diagonal()[newest]).sum()
    divergence = np.trace(moment(first)) - first.sum() * size + len(later) * np.linalg.slogdet(noise)[1]
    chain = Chain.with_lags(weights[:, :size], noise)
    input_weights = np.kron(weights[:, size:] / units, np.eye(lags, 1))
    return RefittedChain(chain, belief, shift, root, float(divergence - log_volume) / 2, input_weights)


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
    """P⁻ = D P D′ + Q, P = (P⁻⁻¹ + J)⁻¹ and m = m⁻ + P (h − J m⁻), into zeros, or for m⁻ the pushes."""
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
