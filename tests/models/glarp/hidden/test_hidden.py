import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.evaluate.scores import coverage
from glarp_dask.solvers.statespace.kalman import Dynamics, kalman_filter


@pytest.fixture(scope="module")
def fitted():
    data = gd.simulate("hidden", n_series=20, n_steps=300, n_factors=2).data
    return gd.HiddenGLARP(family="poisson", n_factors=2, penalty=0.1).fit(data), data


def test_gaussian_forecasts_and_objective_equal_the_kalman_filter():
    data = gd.simulate("hidden", family="gaussian", n_series=12, n_steps=200, n_factors=2).data
    fit = gd.HiddenGLARP(family="gaussian", n_factors=2, penalty=0.1, tol=1e-6).fit(data)
    loadings, noise, x = fit.loadings.values, fit.dispersion.values**2, data.values
    direct = fit.intercept.values + x[:-1] @ fit.coef.values[0].T
    weighted, errors = loadings / noise[:, None], x[1:] - direct
    found = kalman_filter(
        Dynamics(*fit._chain, np.zeros(2), np.eye(2)), loadings.T @ weighted, errors @ weighted
    )
    forecast = fit.predict(data, quantiles=[0.8413447460685429]).isel(time=slice(1, None))
    variance = np.einsum("ij,tjk,ik->ti", loadings, found.predicted_covariances.at(), loadings) + noise
    np.testing.assert_allclose(
        forecast.predicted_mean, direct + found.predicted_means @ loadings.T, atol=1e-8
    )
    np.testing.assert_allclose(forecast.quantiles[0] - forecast.predicted_mean, np.sqrt(variance))
    surprise = (errors**2 / noise + np.log(2 * np.pi * noise)).sum() / 2 - found.log_evidence.sum()
    lasso = 0.1 * np.abs(fit.coef.values[0]).sum(axis=1) @ (1 / noise)
    assert float(fit.objective_trace[-1]) == pytest.approx(surprise / len(errors) + lasso, rel=1e-4)


def test_the_objective_falls(fitted):
    trace = fitted[0].objective_trace.values
    assert trace[-1] < trace[0] and trace[-1] < trace.min() + 1e-3


def test_no_forecast_sees_its_future(fitted):
    fit, data = fitted
    changed = data.copy(data=np.where(np.arange(300)[:, None] < 200, data, 0))
    before, after = (fit.predict(values).predicted_mean for values in (data, changed))
    np.testing.assert_allclose(before[:201], after[:201], rtol=1e-5)
    assert not np.allclose(before[201], after[201], rtol=0.1)


def test_simulated_forecasts_start_from_the_filtered_state(fitted):
    fit, data = fitted
    ahead = fit.forecast(1, history=data[:250], paths=20_000).predicted_mean[0]
    np.testing.assert_allclose(ahead, fit.predict(data).predicted_mean[250], rtol=0.03)
    stored, filtered = (fit.forecast(3, history=history).predicted_mean for history in (None, data))
    np.testing.assert_allclose(stored, filtered, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gaussian", "gumbel", "negative_binomial"])
def test_bands_cover(family):
    data = gd.simulate("hidden", family=family, n_series=20, n_steps=700, dispersion=2.0, strength=1.2).data
    fit = gd.HiddenGLARP(family=family, n_factors=1).fit(data[:500])
    predictive, observed = fit._predictive(data[450:])
    assert 0.87 < coverage(predictive, observed.values, axis=1)[50:].mean() < 0.93


def test_the_number_of_factors_and_their_dynamics_are_found():
    data, truth = gd.simulate("hidden", n_series=40, n_factors=2)
    fit = gd.HiddenGLARP(family="poisson").fit(data)
    assert fit.n_factors == 2
    np.testing.assert_allclose(np.abs(np.linalg.eigvals(fit.transition)), 0.9, atol=0.06)
    assert np.corrcoef(fit.hidden_impact, truth.hidden_impact)[0, 1] > 0.95


def test_too_many_factors_are_refused(fitted):
    with pytest.raises(gd.InputError, match="at most 19"):
        gd.HiddenGLARP(family="poisson", n_factors=20).fit(fitted[1])
