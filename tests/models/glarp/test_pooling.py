"""Weights that the series of a panel share, its seasons, and the cap on what other series add."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.evaluate import scores
from glarp_dask.models.core.forecasts import ForecastOptions

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def districts(n_series=24, n_steps=200, rate=1.0, seed=0):
    """Weekly counts that follow one slowly moving risk, at levels of their own."""
    rng = np.random.default_rng(seed)
    risk = np.zeros(n_steps)
    for t in range(1, n_steps):
        risk[t] = 0.9 * risk[t - 1] + rng.normal(0, 0.35)
    mean = rate * np.exp(risk[:, None] + rng.normal(0, 0.7, n_series))
    return pd.DataFrame(
        rng.poisson(rng.gamma(5, mean / 5)), pd.date_range("2015-01-05", periods=n_steps, freq="7D")
    )


def log_score(model, data, n_test=50):
    forecast = model.fit(data[:-n_test])._predictive(data)[0].last(n_test)
    return scores.log_score(forecast, np.asarray(data[-n_test:], float))


@pytest.fixture(scope="module")
def panel():
    return districts()


@pytest.fixture(scope="module")
def pooled(panel):
    return gd.GLARP(family="negative_binomial").fit(panel)


def test_the_folds_choose_pooling_where_it_helps_and_the_summary_says_what_is_shared(panel, pooled):
    assert "total memory 0" in pooled.input_coef["input"]
    assert "shared by all" in repr(pooled)
    assert pooled.coef.shape == (1, 24, 24)
    # The step of the risk adds its variance to the 1/5 of the counts, which makes the size 3.
    assert 2 < pooled.dispersion.min() <= pooled.dispersion.max() < 4
    alone = log_score(gd.GLARP(family="negative_binomial", pool=False), panel)
    assert log_score(gd.GLARP(family="negative_binomial"), panel) < alone - 0.01


@pytest.mark.slow
def test_series_with_nothing_in_common_are_not_pooled_and_lose_little_if_they_are():
    data, truth = gd.simulate("glarp", n_series=20, n_steps=1000)
    assert gd.GLARP(family="poisson").fit(data).input_coef.size == 0
    forced, alone = (gd.GLARP(family="poisson", pool=pool) for pool in (True, False))
    assert log_score(forced, data, 200) < 1.01 * log_score(alone, data, 200)
    fit = forced.fit(data)
    assert scores.edge_auc(fit.scores(), truth.coef) > 0.97
    edges = fit.edges(fdr=0.1).query("source != target")
    assert len(edges) > 40
    assert np.mean(truth.coef.values[0, edges["target"], edges["source"]] == 0) < 0.2


def test_a_given_penalty_pools_only_when_asked(panel):
    assert gd.GLARP(family="poisson", penalty=0.1).fit(panel).input_coef.size == 0
    assert gd.GLARP(family="poisson", penalty=0.1, pool=True).fit(panel).input_coef.size > 0


def test_a_shared_weight_on_the_last_value_is_in_coef():
    data = gd.GLARP.from_coefficients(0.6 * np.eye(12), 100, family="gaussian").simulate(600) * np.arange(
        1, 13
    )
    fit = gd.GLARP(family="gaussian", pool=True).fit(data)
    np.testing.assert_allclose(np.diag(fit.coef[0]), 0.6, atol=0.1)
    np.testing.assert_allclose(fit.dispersion, np.arange(1, 13), rtol=0.1)
    assert fit.stability().stable


@pytest.mark.parametrize(
    "options",
    [
        {"family": "negative_binomial", "seasonal": "year", "lags": 2},
        {"family": "poisson", "lags": 6, "kernels": "exponential", "activity": True},
        {"family": "poisson", "link": "additive", "seasonal": "year", "neighbours": np.eye(24, k=1)},
        {"family": "gaussian", "neighbours": np.eye(24, k=1)},
    ],
)
def test_forecasts_predictions_and_stored_fits_agree(panel, options, tmp_path):
    gd.GLARP(pool=True, **options).fit(panel[:150]).save(tmp_path / "fit.zarr")
    fit = gd.load(tmp_path / "fit.zarr")
    predicted = fit.predict(panel).predicted_mean
    np.testing.assert_allclose(fit.forecast(1).predicted_mean[0], predicted[150], rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(1, history=panel[:9]).predicted_mean[0], predicted[9], rtol=1e-5)
    path = fit.simulate(5, burn_in=0, seed=3)
    whole = np.r_[panel[:150], path]
    given_path = fit._predictive_ahead(ForecastOptions(horizon=5, paths=1, seed=3))[0]
    after = fit.predict(pd.DataFrame(whole, panel.index[:155])).predicted_mean[150:]
    np.testing.assert_allclose(given_path.mean(), after, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"family": "bernoulli"}, lambda counts: (counts > 0) * 1),
        ({"family": "binomial", "trials": 4}, lambda counts: counts.clip(upper=4)),
        ({"family": "exponential"}, lambda counts: 1e3 * (counts + 0.5)),
        ({"family": "gumbel"}, np.log1p),
        pytest.param({"family": "com_poisson"}, lambda counts: counts.clip(upper=6), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_every_family_gains_by_pooling(options, change):
    data = change(districts(30, 160))
    assert log_score(gd.GLARP(pool=True, **options), data) < log_score(gd.GLARP(pool=False, **options), data)


@pytest.mark.parametrize("model", [gd.LowRankGLARP, gd.HiddenGLARP])
def test_the_models_of_hidden_drivers_pool_too(panel, model):
    fit = model(family="poisson", pool=True, seasonal="year").fit(panel)
    assert "own memory 0.5" in fit.input_coef["input"]
    assert (fit.status == "converged").all()
    errors = fit.predict(panel).predicted_mean[1:] - panel.to_numpy()[1:]
    assert (errors**2).mean() < (panel.diff() ** 2).mean(axis=None)


def test_the_order_of_the_series_and_the_workers_do_not_matter(panel, pooled, on_workers):
    with on_workers():
        other = gd.GLARP(family="negative_binomial").fit(panel.iloc[:, ::-1])
    np.testing.assert_allclose(other.coef[:, ::-1, ::-1], pooled.coef, atol=1e-4)
    np.testing.assert_allclose(other.input_coef[::-1], pooled.input_coef, atol=1e-4)


def test_each_fold_fits_the_shared_weights_to_its_own_past(panel):
    changed = panel * np.where(np.arange(200) >= 170, 10, 1)[:, None]
    before, after = (
        gd.GLARP(family="poisson", pool=True, seasonal=()).fit(each)._dataset["tuning_loss"].values[:, :2, :3]
        for each in (panel, changed)
    )
    np.testing.assert_allclose(before, after, rtol=1e-9)


def test_a_silent_district_gets_a_small_rate_and_a_constant_one_stays_constant(panel):
    fit = gd.GLARP(family="poisson", pool=True).fit(panel.assign(silent=0, stuck=7).rename(columns=str))
    assert list(fit.status.values[-2:]) == ["silent", "constant"]
    silent, stuck = fit.forecast(2).predicted_mean[1, -2:]
    assert 1e-4 < silent < 0.2
    assert stuck == pytest.approx(7)


@pytest.mark.parametrize("given", ["adjacency", "orders", "distance"])
def test_neighbours_act_through_shared_weights(given):
    orders = np.abs(np.arange(40)[:, None] - np.arange(40))
    data = gd.GLARP.from_coefficients(0.3 * (orders == 1), family="poisson").simulate(150)
    data = data.assign_coords(x=("series", np.arange(40.0)), y=("series", np.zeros(40)))
    neighbours = {"adjacency": orders == 1, "orders": orders, "distance": "distance"}[given]
    near = log_score(gd.GLARP(family="poisson", neighbours=neighbours), data)
    assert near < log_score(gd.GLARP(family="poisson", pool=True), data) - 0.003


def sparse_season(n_series=30):
    weeks = pd.date_range("2015-01-05", periods=160, freq="7D")
    rate = 0.01 * np.exp(3 * np.cos(2 * np.pi * weeks.day_of_year.to_numpy() / 365.25))
    return pd.DataFrame(np.random.default_rng(0).poisson(rate[:, None] / 3, (160, n_series)), weeks)


def test_a_season_too_faint_for_any_one_series_is_found_in_the_panel():
    assert gd.GLARP(family="poisson").fit(sparse_season(60)).model.seasonal == ("year",)
    assert gd.GLARP(family="poisson").fit(districts(n_steps=260)).model.seasonal == ()


def test_a_season_of_rare_events_stays_finite_or_is_marked():
    tuned = gd.GLARP(family="poisson", seasonal="year", pool=False).fit(sparse_season())
    assert np.abs(tuned.input_coef).max() < 6
    given = gd.GLARP(family="poisson", seasonal="year", penalty=0.1).fit(sparse_season())
    huge = np.abs(given.input_coef).max("input").values > 50
    assert huge.any()
    assert "converged" not in given.status.values[huge]


@pytest.mark.parametrize(
    "model",
    [gd.GLARP(family="poisson", pool=pool) for pool in (True, False)]
    + [gd.LowRankGLARP(family="poisson", pool=False)],
)
def test_sources_far_beyond_their_range_do_not_multiply_a_forecast_without_limit(panel, model):
    fit, surges = model.fit(panel), []
    for factor in (1e4, 1e8):
        history = panel.astype(float)
        history.iloc[-2:, 1:] = factor
        surges.append(fit.forecast(1, history=history).predicted_mean[0, 0].item())
        assert fit.predict(history).predicted_mean[-1, 0] < 5 * panel[0].max()
    assert surges[1] < min(1.5 * surges[0], 5 * panel[0].max())


def test_the_summary_says_when_the_last_value_does_better(pooled):
    assert "worse than the last value" not in repr(pooled)
    walks = np.random.default_rng(0).standard_normal((200, 3)).cumsum(axis=0)
    assert "worse than the last value" in repr(gd.GLARP(family="gaussian", bounds=(0, 0.2)).fit(walks))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": False, "neighbours": "distance"}, "`pool` cannot be false"),
        ({"pool": True, "intercept": 0.0}, "Leave out `intercept`"),
        ({"neighbours": "distance"}, "`neighbours` needs the series' places"),
        ({"neighbours": np.eye(24)}, "joins no two series"),
        ({"neighbours": -np.ones((24, 24))}, "from 0 up"),
    ],
)
def test_options_that_do_not_go_together_are_named(panel, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.GLARP(family="poisson", **options).fit(xr.DataArray(panel.to_numpy(), dims=("time", "series")))
