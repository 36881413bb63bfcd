"""Series that act back on the drivers, and drivers with several lags."""

import numpy as np
import pytest
import xarray as xr

import glarp_dask as gd

SHAPE = {"n_series": 20, "n_factors": 2, "persistence": 0.6, "parents": 1}


@pytest.fixture(scope="module")
def fitted():
    """Gaussian data from the model's equations, written out, with a driver of two lags."""
    rng = np.random.default_rng(0)
    loadings, x, z = rng.normal(0, [[0.8], [0.4]], (2, 12)), np.zeros((1200, 12)), np.zeros(1200)
    back = np.zeros(12)
    back[[2, 7]] = -0.25 * np.sign(loadings[0, [2, 7]])
    for t in range(2, 1200):
        z[t] = 0.9 * z[t - 1] - 0.4 * z[t - 2] + back @ x[t - 2] + rng.normal(0, 0.6)
        x[t] = 0.3 * x[t - 1] + z[t] * loadings[0] + z[t - 1] * loadings[1] + rng.standard_normal(12)
    model = gd.HiddenGLARP(family="gaussian", n_factors=1, driver_lags=2, feedback=True, penalty=0.03)
    return model.fit(x), x, loadings, back


def test_the_matrices_are_recovered(fitted):
    fit, _, loadings, back = fitted
    scale = fit.loadings.values[:, 0] @ loadings[0] / (loadings[0] @ loadings[0])
    np.testing.assert_allclose(fit.lagged_loadings.values[..., 0] / scale, loadings, atol=0.2)
    np.testing.assert_allclose(fit.lagged_transition.values.ravel(), [0.9, -0.4], atol=0.12)
    np.testing.assert_allclose(fit.feedback.values.ravel() * scale, back, atol=0.06)
    assert "acting back" in repr(fit) and fit.drivers.shape == (1200, 1)


def test_forecasts_follow_the_filter_and_survive_storing(fitted, tmp_path):
    fit, x, *_ = fitted
    ahead = fit.forecast(1, history=x[:250], paths=20_000).predicted_mean[0]
    np.testing.assert_allclose(ahead, fit.predict(x[:251]).predicted_mean[250], atol=0.05)
    fit.save(tmp_path / "fit.zarr")
    stored = gd.load(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(stored.forecast(4), fit.forecast(4, history=x), atol=0.05)
    xr.testing.assert_equal(stored.feedback, fit.feedback)
    assert fit.scores().shape == (12, 12) and len(fit.edges(fdr=0.05)) <= 14


def test_stability_is_that_of_the_whole_loop(fitted):
    fit = fitted[0]
    direct, (now, before) = fit.coef.values[0], fit.lagged_loadings.values
    (first, second), back = fit.lagged_transition.values, fit.feedback.values[0]
    step = np.block(  # of (x_{t−1}, z_t, z_{t−1})
        [[direct, now, before], [back, first, second], [np.zeros((1, 12)), np.ones((1, 1)), np.zeros((1, 1))]]
    )
    assert fit.stability().spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(step)).max())


def test_simulated_feedback_in_counts_is_recovered_up_to_a_rotation():
    data, truth = gd.simulate("hidden", n_steps=1500, feedback=0.4, **SHAPE)
    fit = gd.HiddenGLARP(family="poisson", n_factors=2, feedback=True, penalty=0.03).fit(data)
    found, wanted = (each.loadings.values @ each.feedback.values[0] for each in (fit, truth))
    assert np.linalg.norm(found - wanted) < 0.4 * np.linalg.norm(wanted)
    assert not fit.stability().proven


def test_neither_feedback_nor_more_drivers_are_invented():
    data, truth = gd.simulate("hidden", family="gaussian", n_steps=400, driver_lags=2, **SHAPE)
    fit = gd.HiddenGLARP(family="gaussian", driver_lags=2, feedback=True, penalty=0.1).fit(data)
    assert fit.n_factors == 2 and not fit.feedback.any()
    assert np.corrcoef(fit.hidden_impact, truth.hidden_impact)[0, 1] > 0.9


def test_the_options_do_no_harm_without_drivers():
    data = gd.simulate("hidden", n_series=12, n_steps=200, n_factors=0, driver_lags=2).data
    fit = gd.HiddenGLARP(family="poisson", driver_lags=2, feedback=True, penalty=0.1).fit(data)
    assert fit.feedback.shape == (1, 0, 12) and np.isfinite(fit.forecast(2).predicted_mean).all()


def test_a_loop_that_feeds_itself_is_unstable():
    truth = gd.simulate("hidden", n_series=20, n_steps=10, parents=0, feedback=0.3).truth
    assert truth.stability().stable
    stirring = truth._dataset.assign(feedback_weight=-truth._dataset["feedback_weight"])
    assert not type(truth)(truth.model, stirring).stability().stable
