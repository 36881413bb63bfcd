import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from glarp_dask.solvers.statespace.fill_variance import fill_variance
from glarp_dask.solvers.statespace.gap_filter import GapModel, autocorrelation, fill_gaps, with_factors


def starts(n_steps):
    return np.arange(n_steps) == 0


def learnt(values):
    mean, spread = np.nanmean(values, axis=1), np.nanstd(values, axis=1)
    persistence = autocorrelation(np.nan_to_num(values - mean[:, None]), np.isfinite(values))
    return with_factors(GapModel.without_factors(mean, spread, persistence), values, starts(values.shape[1]))


def factor_data(seed, n_series=8, n_steps=300):
    rng = np.random.default_rng(seed)
    whole = rng.uniform(1, 2, (n_series, 1)) * rng.standard_normal(n_steps)
    whole = whole + 0.3 * rng.standard_normal(whole.shape)
    return whole, np.where(rng.random(whole.shape) < 0.2, np.nan, whole)


def test_a_single_series_follows_the_closed_form_of_an_ar1():
    values = np.array([[5.0, np.nan, np.nan, 1, np.nan]])
    first = np.array([True, False, False, False, True])
    errors = fill_gaps(GapModel.without_factors(np.ones(1), np.full(1, 2.0), np.full(1, 0.5)), values, first)
    np.testing.assert_allclose(values, [[5, 3, 2, 1, 1]])
    np.testing.assert_allclose(errors.own.toarray() ** 2, [[0, 3, 3.75, 0, 4]])


def test_one_step_equals_dense_gaussian_conditioning():
    rng = np.random.default_rng(0)
    loadings, noise, z = rng.standard_normal((5, 2)), rng.uniform(0.2, 1, 5), rng.standard_normal(5)
    model = GapModel(np.zeros(5), np.ones(5), np.zeros(5), noise, loadings, np.zeros((2, 2)), np.eye(2))
    values = np.r_[np.nan, np.nan, z[2:]][:, None]
    errors = fill_gaps(model, values, starts(1))
    covariance = loadings @ loadings.T + np.diag(noise)
    gain = covariance[:2, 2:] @ np.linalg.inv(covariance[2:, 2:])
    np.testing.assert_allclose(values[:2, 0], gain @ z[2:])
    variance = np.diag(covariance[:2, :2] - gain @ covariance[2:, :2])
    np.testing.assert_allclose(errors.own.data**2 + errors.shared.data**2, variance)


def test_series_that_move_together_stand_in_for_each_other_with_honest_errors():
    whole, values = factor_data(0, n_steps=2000)
    gaps = np.isnan(values)
    errors = fill_gaps(learnt(values), values, starts(2000))
    assert np.std((values - whole)[gaps]) < 0.35
    assert 0.9 < np.std((values - whole)[gaps] / np.hypot(errors.own.data, errors.shared.data)) < 1.1


@given(st.integers(0, 1000))
def test_a_fill_depends_on_no_later_step_and_not_on_the_order_of_the_series(seed):
    values = factor_data(seed)[1]
    order = np.random.default_rng(seed).permutation(len(values))
    model, early, shuffled = learnt(values), values[:, :100].copy(), values[order]
    fill_gaps(learnt(shuffled), shuffled, starts(300))
    fill_gaps(model, early, starts(100))
    fill_gaps(model, values, starts(300))
    np.testing.assert_array_equal(early, values[:, :100])
    np.testing.assert_allclose(shuffled, values[order], atol=1e-7)


def test_the_variance_of_a_sum_of_lags_equals_that_of_simulated_errors():
    rng, persistence, n_draws = np.random.default_rng(0), np.array([0.8, -0.5]), 40_000
    gaps = np.array([[0, 1, 1, 1, 0, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 1, 1, 1, 0]], bool)
    model = GapModel.without_factors(np.zeros(2), np.ones(2), persistence)
    errors = fill_gaps(model, np.where(gaps, np.nan, 0), starts(10))
    missed = np.zeros((n_draws, 2, 10))
    for t in range(1, 10):
        shocks = np.sqrt(1 - persistence**2) * rng.standard_normal((n_draws, 2))
        missed[..., t] = gaps[:, t] * (persistence * missed[..., t - 1] + shocks)
    weights, kernels = rng.standard_normal((3, 2, 2)), rng.standard_normal((2, 3))
    profiles = np.einsum("ikj,kl->ijl", weights, kernels)
    sums = [np.einsum("ijl,djl->di", profiles, missed[..., t - 3 : t][..., ::-1]) for t in range(3, 10)]
    found = fill_variance(errors, persistence, sparse.csr_array(weights.reshape(3, 4)), kernels)
    np.testing.assert_allclose(found[:, 3:].T, np.var(sums, axis=1), rtol=0.03, atol=1e-12)
