import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats
from statsmodels.tsa.arima_process import arma_acovf

from glarp_dask.solvers.arma.filters import predictions
from glarp_dask.solvers.arma.polynomials import Orders, differences, is_stationary
from glarp_dask.solvers.arma.sample import Sample
from glarp_dask.solvers.stats.autocovariance import lag_grams, moments
from glarp_dask.solvers.stats.chain_mixing import mixing

orders = st.builds(
    Orders, st.integers(0, 3), st.integers(0, 2), st.integers(0, 1), st.integers(0, 1), st.just(4)
)
seeds = st.integers(0, 1000)


def process(orders, seed, n_steps):
    rng = np.random.default_rng(seed)
    weights = orders.from_partials(rng.uniform(-0.9, 0.9, (1, orders.size)))
    ar, ma = orders.expand(weights)
    covariance = linalg.toeplitz(arma_acovf(np.r_[1, -ar[0]], np.r_[1, ma[0]], n_steps))
    return weights, covariance, np.linalg.cholesky(covariance) @ rng.standard_normal(n_steps)


@given(orders, seeds, st.booleans())
def test_likelihood_and_trend_match_dense_algebra(orders, seed, gaps):
    weights, covariance, values = process(orders, seed, 120)
    ticks, first = np.arange(120), np.isin(np.arange(120), (0, 90))
    covariance = covariance * ((ticks < 90) == (ticks < 90)[:, None])
    values[[0, 1, 119, *([5, 6, 70, 100] if gaps else [])]] = np.nan
    sample = Sample(values[:, None], first, ticks, np.zeros(0), (True, True), 0)
    ours = sample.profile(orders, weights, np.zeros(1, int))

    seen = ~np.isnan(values)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    white = linalg.solve_triangular(root, np.c_[np.ones(120), ticks, values][seen], lower=True)
    trend, squares = np.linalg.lstsq(white[:, :2], white[:, 2])[:2]
    np.testing.assert_allclose(ours.trend[0], trend, atol=1e-6)
    np.testing.assert_allclose(ours.squares, squares, rtol=1e-6)
    np.testing.assert_allclose(ours.log_determinant, 2 * np.log(root.diagonal()).sum(), atol=1e-6)


@given(orders, seeds, st.integers(0, 2), st.integers(0, 1))
def test_the_diffuse_filter_matches_dense_conditioning(orders, seed, count, seasonal_count):
    weights, covariance, changes = process(orders, seed, 40)
    delta = differences(count, seasonal_count, 4)
    total = signal.lfilter([1], np.r_[1, -delta], np.eye(40), axis=0)
    values, covariance, start = (
        total @ changes + 100 * bool(len(delta)),
        total @ covariance @ total.T,
        total[:, : len(delta)],
    )
    values[[1, 20, 21, 38]] = np.nan
    means, variances = predictions(
        values[None, None], np.arange(40) == 0, *orders.expand(weights), delta[None], 40
    )

    seen = np.flatnonzero(~np.isnan(values[:-1]))  # kriging, with the unknown start as its trend
    system = np.block(
        [[covariance[np.ix_(seen, seen)], start[seen]], [start[seen].T, np.zeros((len(delta),) * 2)]]
    )
    target = np.r_[covariance[seen, -1], start[-1]]
    solution = np.linalg.solve(system, target)
    assert means[0, 0, -1] == pytest.approx(solution[: len(seen)] @ values[seen], rel=1e-6, abs=1e-6)
    assert variances[0, -1] == pytest.approx(covariance[-1, -1] - solution @ target, rel=1e-4)
    assert np.isinf(variances[0, : len(delta)]).all()


@given(seeds)
def test_stationarity_matches_the_roots(seed):
    ar = np.random.default_rng(seed).normal(0, 0.5, (30, 3))
    assert is_stationary(ar).tolist() == [np.abs(np.roots(np.r_[1, -row])).max() < 1 for row in ar]


@pytest.mark.parametrize("dtype", [float, np.float32, np.int8])
def test_autocovariances_match_statsmodels(dtype):
    from statsmodels.tsa.stattools import acovf

    values = np.random.default_rng(0).integers(-100, 100, (51, 1100)).astype(dtype)
    ours = moments(values, np.arange(51) == 0, 13).covariances
    for column in (0, 1099):
        np.testing.assert_allclose(
            ours[:, column], acovf(values[:, column].astype(float), nlag=13), atol=1e-9
        )


def test_lag_windows_skip_gaps_and_segment_ends():
    values, first = np.random.default_rng(0).standard_normal(60), np.isin(np.arange(60), (0, 30))
    values[[10, 13, 59]] = np.nan
    windows = np.array(
        [[*values[step - 3 : step + 1][::-1] - 0.5, 1] for step in (*range(3, 30), *range(33, 60))]
    )
    windows = windows[~np.isnan(windows).any(axis=1)]
    np.testing.assert_allclose(lag_grams(values[None], np.array([0.5]), first, 3)[0], windows.T @ windows)


def test_effective_draws_match_theory_and_stuck_chains_show():
    draws = signal.lfilter([1], [1, -0.6], stats.norm.rvs(size=(4, 4000, 3), random_state=0), axis=1)
    draws[0, :, 1] += 2
    draws[0, :, 2] *= 4
    r_hat, effective = mixing(draws)
    assert effective[0] == pytest.approx(16_000 * 0.4 / 1.6, rel=0.15)
    assert r_hat[0] < 1.01 < 1.1 < r_hat[1:].min()
