import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from glarp_dask.solvers.statespace.kalman import Dynamics, Matrices, kalman_filter, kalman_smoother


def system(rng, n_series=4, n_states=2):
    turn = np.linalg.qr(rng.standard_normal((n_states, n_states)))[0]
    noise, initial = (np.cov(rng.standard_normal((n_states, 9))) for _ in range(2))
    transition = turn * np.linspace(0.9, 0.5, n_states)
    dynamics = Dynamics(transition, noise, rng.standard_normal(n_states) + 5, initial)
    return dynamics, rng.standard_normal((n_series, n_states)), rng.uniform(0.2, 1, n_series)


def dense(dynamics, loadings, noise, y):
    """The log-likelihood and the states' joint mean and covariance, by conditioning one big Gaussian."""
    steps, size = len(y), len(dynamics.transition)
    spread = np.linalg.inv(np.eye(steps * size) - np.kron(np.eye(steps, k=-1), dynamics.transition))
    mean = spread[:, :size] @ dynamics.initial_mean
    prior = spread @ block_diag(dynamics.initial_covariance, *[dynamics.noise] * (steps - 1)) @ spread.T
    seen = ~np.isnan(y.ravel())
    observe = np.kron(np.eye(steps), loadings)[seen]
    total = observe @ prior @ observe.T + np.diag(np.tile(noise, steps)[seen])
    gain = np.linalg.solve(total, observe @ prior).T
    return (
        multivariate_normal.logpdf(y.ravel()[seen], observe @ mean, total),
        (mean + gain @ (y.ravel()[seen] - observe @ mean)).reshape(steps, size),
        (prior - gain @ observe @ prior).reshape(steps, size, steps, size),
    )


def information_form(loadings, noise, y):
    masks, row = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    table = np.einsum("pn,ni,nj->pij", masks / noise, loadings, loadings)
    constant = -0.5 * np.nansum(y**2 / noise + np.log(2 * np.pi * noise), axis=1)
    return Matrices(table, row), np.nan_to_num(y) / noise @ loadings, constant


@pytest.mark.parametrize("holes", ["none", "odd steps", "frames", "scattered"])
@pytest.mark.parametrize("lengths", [(30,), (20, 35, 50), (1, 120, 2)])
def test_equals_dense_conditioning(holes, lengths):
    rng = np.random.default_rng(0)
    dynamics, loadings, noise = system(rng)
    y = 2 * rng.standard_normal((sum(lengths), 4))
    if holes == "odd steps":
        y[1::2, 0] = np.nan
    elif holes == "frames":
        y[5::37] = y[6] = np.nan
    elif holes == "scattered":
        y[:, 1:][rng.random((len(y), 3)) < 0.3] = np.nan
    starts = np.cumsum((0, *lengths[:-1]))
    information, projected, constant = information_form(loadings, noise, y)
    smoothed = kalman_smoother(dynamics, information, projected, starts)
    for start, length in zip(starts, lengths, strict=True):
        run, steps = slice(start, start + length), np.arange(length)
        likelihood, means, covariance = dense(dynamics, loadings, noise, y[run])
        assert (smoothed.log_evidence + constant)[run].sum() == pytest.approx(likelihood, abs=1e-8)
        np.testing.assert_allclose(smoothed.means[run], means, atol=1e-8, rtol=0)
        np.testing.assert_allclose(smoothed.covariances.at(run), covariance[steps, :, steps], atol=1e-8)
        lagged = covariance[steps[1:], :, steps[:-1]]
        np.testing.assert_allclose(smoothed.lagged.at(run)[:-1], lagged, atol=1e-8)
        np.testing.assert_allclose(smoothed.lagged.total(run), lagged.sum(axis=0), atol=1e-8)


def test_the_filter_uses_only_the_past():
    rng = np.random.default_rng(1)
    dynamics, loadings, noise = system(rng)
    y = rng.standard_normal((12, 4))
    filtered = kalman_filter(dynamics, *information_form(loadings, noise, y)[:2])
    _, means, covariance = dense(dynamics, loadings, noise, np.vstack([y[:7], np.full(4, np.nan)]))
    np.testing.assert_allclose(filtered.means[6], means[6])
    np.testing.assert_allclose(filtered.predicted_means[7], means[7])
    np.testing.assert_allclose(filtered.predicted_covariances.at(7), covariance[7, :, 7])


def test_settled_covariances_are_reused_and_change_nothing():
    rng = np.random.default_rng(2)
    dynamics, loadings, noise = system(rng, 30, 5)
    information, projected, _ = information_form(loadings, noise, rng.standard_normal((2000, 30)))
    shared = kalman_smoother(dynamics, information.table[0], projected, [0, 900])
    each = kalman_smoother(dynamics, information.at(), projected, [0, 900])
    assert len(shared.covariances.table) < 40 < len(each.covariances.table)
    np.testing.assert_allclose(shared.means, each.means, atol=1e-9)
    np.testing.assert_allclose(shared.lagged.total(), each.lagged.total(), atol=1e-8)
