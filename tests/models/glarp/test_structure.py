"""Lags that are found in the data, curved effects and products of sources."""

import numpy as np
import pytest

import glarp_dask as gd
from benchmarks.graphs import curved_network
from glarp_dask.evaluate.scores import edge_auc
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.glarp.curves import Curves

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def between(edges):
    return {
        (source, target)
        for source, target in zip(edges["source"], edges["target"], strict=True)
        if source != target
    }


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("delay", [1, 3, 11])
def test_the_deepest_delay_is_found(family, delay):
    coef = np.zeros((delay, 5, 5))
    coef[0], coef[-1, 1, 0] = 0.3 * np.eye(5), 0.5
    data = gd.GLARP.from_coefficients(coef, 0.5, family=family).simulate(800)
    fit = gd.GLARP(family=family, lags="auto").fit(data)
    assert fit.model.lags == delay
    assert fit.coef.sel(lag=delay, source=0, target=1) == pytest.approx(0.5, abs=0.15)


def test_no_lag_is_sought_beyond_a_quarter_of_a_short_segment():
    coef = np.zeros((4, 2, 2))
    coef[-1, 1, 0] = 0.9
    data = gd.GLARP.from_coefficients(coef, family="gaussian").simulate(800).values
    assert gd.GLARP(family="gaussian", lags="auto").fit(np.split(data, 100)).model.lags <= 2
    assert gd.GLARP(family="gaussian", lags="auto").fit(data[:25]).model.lags == 1


def test_the_curves_are_orthonormal_for_a_normal_source():
    phi = 3 + 2 * np.random.default_rng(0).standard_normal((1, 400_000))
    shapes = Curves(np.array([3.0]), np.array([2.0]), np.zeros((0, 1), int)).shapes(phi)
    np.testing.assert_allclose(np.cov(shapes), 4 * np.eye(4), atol=0.1)


@pytest.fixture(scope="module")
def curved():
    data, truth = curved_network(0, n_steps=1000)
    return data, truth, gd.GLARP(family="gaussian", nonlinear=True).fit(data[:800])


def test_curves_and_products_are_found_where_lines_see_nothing(curved):
    data, truth, fit = curved
    linear = gd.GLARP(family="gaussian").fit(data[:800])
    assert edge_auc(linear.scores(), truth) < 0.9
    assert edge_auc(fit.scores(), truth) > 0.99
    real = {(source, target) for target, source in zip(*truth.nonzero(), strict=True) if source != target}
    assert between(fit.edges(fdr=0.01)) == real
    ours, theirs = (
        np.mean((each.predict(data).predicted_mean.values - data)[800:] ** 2) for each in (fit, linear)
    )
    assert ours < 0.92 * theirs
    assert fit.coef.shape == (1, 10, 10)
    assert fit.stability().stable


def test_a_product_of_centred_sources_is_found_among_many_series():
    data = np.random.default_rng(0).standard_normal((1000, 60))
    data[1:, 0] += data[:-1, 20] * data[:-1, 40]
    fit = gd.GLARP(family="gaussian", nonlinear=True, targets=[0]).fit(data)
    assert between(fit.edges(fdr=0.01)) == {(20, 0), (40, 0)}


@pytest.mark.parametrize("options", [{"lags": 2}, {"lags": 4, "kernels": "exponential", "n_kernels": 2}])
def test_simulated_paths_follow_the_stored_curves(curved, options, tmp_path):
    data = curved[0][:400].copy()
    data[50:60, 3] = np.nan
    gd.GLARP(family="gaussian", nonlinear=True, penalty=0.02, **options).fit(data).save(tmp_path / "fit.zarr")
    fit = gd.load(tmp_path / "fit.zarr")
    ahead = fit._predictive_ahead(ForecastOptions(horizon=4, paths=1))[0]
    np.testing.assert_allclose(
        ahead.mean(), fit.predict(np.r_[data, ahead.paths[0]]).predicted_mean[400:], atol=1e-8
    )


def test_the_order_of_the_series_does_not_matter(curved):
    data, _, fit = curved
    other = gd.GLARP(family="gaussian", nonlinear=True).fit(data[:800, ::-1])
    np.testing.assert_allclose(other.scores()[::-1, ::-1], fit.scores(), atol=1e-3)


@pytest.mark.parametrize("model", [gd.LowRankGLARP, gd.HiddenGLARP])
def test_the_models_of_hidden_drivers_take_both_options(model):
    data = np.random.default_rng(0).standard_normal((400, 2))
    data[2:, 0] += np.abs(data[:-2, 1]) * 1.5
    fit = model(family="gaussian", lags="auto", nonlinear=True).fit(data)
    assert fit.model.lags == 2
    assert between(fit.edges(fdr=0.01)) == {(1, 0)}
    assert np.isfinite(fit.forecast(2).predicted_mean).all()


def test_curves_cannot_have_bounds():
    with pytest.raises(gd.InputError, match="cannot go with `bounds`"):
        gd.GLARP(family="gaussian", nonlinear=True, bounds=(0, None))
