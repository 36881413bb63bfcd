import numpy as np
import pytest
from scipy.linalg import block_diag

from glarp_dask.solvers.statespace.kalman import Dynamics, kalman_filter
from glarp_dask.solvers.statespace.laplace import Chain, filter_states, refit_chain, smooth_states, step_sums

STEPS, COUNT = 12, 2
CHAIN = Chain(np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[0.5, 0.1], [0.1, 0.7]]))
FIRST = np.isin(np.arange(STEPS), (0, 7))


@pytest.fixture
def expansion():
    rng = np.random.default_rng(0)
    curvature = rng.random((5, STEPS)) * (np.arange(STEPS) != 3)
    sums = step_sums(rng.standard_normal((5, STEPS)), curvature, rng.standard_normal((5, COUNT)))
    return rng.standard_normal((STEPS, COUNT)), *sums


def prior_precision(chain):
    differences = np.eye(STEPS * COUNT) - np.kron(np.diag(~FIRST[1:], -1), chain.transition)
    noise = block_diag(*(np.eye(COUNT) if first else chain.noise for first in FIRST))
    return differences.T @ np.linalg.solve(noise, differences)


def dense_posterior(guess, slope, information):
    covariance = np.linalg.inv(prior_precision(CHAIN) + block_diag(*information))
    return covariance @ (block_diag(*information) @ guess.ravel() - slope.ravel()), covariance


def test_smoother_equals_dense_algebra(expansion):
    mean, covariance = dense_posterior(*expansion)
    blocks = covariance.reshape(STEPS, COUNT, STEPS, COUNT).transpose(0, 2, 1, 3)
    found = smooth_states(CHAIN, *expansion, FIRST)
    np.testing.assert_allclose(found.belief.means.ravel(), mean)
    np.testing.assert_allclose(found.belief.covariances, blocks[range(STEPS), range(STEPS)])
    np.testing.assert_allclose(found.lagged, blocks[range(1, STEPS), range(STEPS - 1)].sum(axis=0))
    assert found.log_volume == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_filter_equals_the_kalman_filter(expansion):
    guess, slope, information = expansion
    projected = np.einsum("tij,tj->ti", information, guess) - slope
    wanted = kalman_filter(Dynamics(*CHAIN, np.zeros(COUNT), np.eye(COUNT)), information, projected, (0, 7))
    before, after, _ = filter_states(CHAIN, *expansion, FIRST)
    np.testing.assert_allclose(before.means, wanted.predicted_means)
    np.testing.assert_allclose(before.covariances, wanted.predicted_covariances.at())
    np.testing.assert_allclose(after.means, wanted.means)


def test_refitted_states_are_standard_and_their_divergence_is_exact(expansion):
    chain, belief, _, root, divergence, _ = refit_chain(smooth_states(CHAIN, *expansion, FIRST), FIRST, True)
    second = belief.means.T @ belief.means / STEPS + belief.covariances.mean(axis=0)
    np.testing.assert_allclose(second, np.eye(COUNT), atol=1e-12)
    whiten = np.kron(np.eye(STEPS), np.linalg.inv(root))
    precision, mean = prior_precision(chain), belief.means.ravel()
    ratio = precision @ whiten @ dense_posterior(*expansion)[1] @ whiten.T
    wanted = (np.trace(ratio) + mean @ precision @ mean - len(mean) - np.linalg.slogdet(ratio)[1]) / 2
    assert divergence == pytest.approx(wanted, abs=1e-3)


def test_two_lags_and_pushes_equal_dense_conditioning():
    """The dense path is z_{−1}, z_0, …, with each value once; the smoother's states hold each twice."""
    rng, first = np.random.default_rng(1), np.arange(STEPS) == 0
    weights, pushes = rng.normal(0, 0.3, (COUNT, COUNT, 2)), rng.standard_normal((STEPS, COUNT))
    slope, information = step_sums(*rng.random((2, 5, STEPS)), rng.standard_normal((5, 2 * COUNT)))

    def precision_of(weights, noise):
        later = np.diag(np.arange(STEPS + 1) > 1)
        steps = sum(np.kron(later @ np.eye(STEPS + 1, k=-1 - lag), weights[..., lag]) for lag in (0, 1))
        differences = np.eye(len(steps)) - steps
        weighted = differences.T @ np.linalg.inv(block_diag(np.eye(2 * COUNT), *[noise] * (STEPS - 1)))
        return weighted @ differences, weighted

    places = [(t + 1 - lag) * COUNT + k for t in range(STEPS) for k in range(COUNT) for lag in (0, 1)]
    states = np.eye((STEPS + 1) * COUNT)[places]
    precision, weighted = precision_of(weights, CHAIN.noise)
    covariance = np.linalg.inv(precision + states.T @ block_diag(*information) @ states)
    mean = covariance @ (
        weighted @ np.r_[np.zeros(2 * COUNT), pushes[:-1].ravel()] - states.T @ slope.ravel()
    )
    chain = Chain.with_lags(weights.reshape(COUNT, -1), CHAIN.noise)
    found = smooth_states(chain, 0 * slope, slope, information, first, np.kron(pushes, [1, 0]))
    np.testing.assert_allclose(found.belief.means.ravel(), states @ mean)
    np.testing.assert_allclose(found.belief.covariances[5], (states @ covariance @ states.T)[20:24, 20:24])
    assert found.log_volume == pytest.approx(np.linalg.slogdet(covariance)[1])

    new = refit_chain(found, first, False, 2, pushes)
    whiten = np.kron(np.eye(STEPS + 1), np.linalg.inv(new.root[::2, ::2]))
    precision, weighted = precision_of(
        new.chain.transition[::2].reshape(COUNT, COUNT, 2), new.chain.noise[::2, ::2]
    )
    pushed = np.r_[np.zeros(2 * COUNT), (pushes[:-1] @ new.input_weights[::2].T).ravel()]
    error = whiten @ mean - np.linalg.solve(precision, weighted @ pushed)
    ratio = precision @ whiten @ covariance @ whiten.T
    wanted = (np.trace(ratio) + error @ precision @ error - len(error) - np.linalg.slogdet(ratio)[1]) / 2
    assert new.divergence == pytest.approx(wanted, abs=1e-3)
