import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import glarp_dask as gd
from glarp_dask.data.prepare.preparation import Preparation
from glarp_dask.data.series import as_series
from glarp_dask.engine import blocks
from glarp_dask.models.core.forecasts import ForecastOptions, normal

STEPS = ["fill", "fill:1", "diff", "diff:4", "smooth:3", "trend", "seasonal:4"]
POSITIVE = ["log", "log1p", "trend:multiplicative", "seasonal:4:multiplicative"]
chains = st.tuples(
    st.lists(st.sampled_from(POSITIVE), max_size=1), st.lists(st.sampled_from(STEPS), min_size=1, max_size=3)
).map(lambda parts: (*parts[0], *parts[1]))


def monthly(n_steps=60, n_series=3, seed=0):
    rng, ticks = np.random.default_rng(seed), np.arange(n_steps)[:, None]
    logs = (
        3
        + 0.01 * ticks
        + 0.3 * np.sin(ticks * np.pi / 2)
        + 0.03 * rng.standard_normal((n_steps, n_series)).cumsum(0)
    )
    index = pd.date_range("2000", periods=n_steps, freq="MS")
    return as_series(pd.DataFrame(np.exp(logs), index, [f"s{at}" for at in range(n_series)])).copy()


def prepared(steps, data):
    return Preparation.learn(tuple(steps), data).apply(data).values


def white_noise(prepare):
    return gd.ARIMA(order=(0, 0, 0), prepare=prepare)


def test_steps_match_pandas():
    data = monthly()
    data[[0, 10, 11, 12], 0] = np.nan
    frame = data.to_pandas()
    expected = {
        "fill": frame.ffill(),
        "fill:2": frame.ffill(limit=2),
        "log1p": np.log1p(frame),
        "diff:4": frame.diff(4),
        "smooth:3": frame.rolling(3).mean(),
    }
    for step, table in expected.items():
        np.testing.assert_allclose(prepared([step], data), table, err_msg=step)


@pytest.mark.parametrize("period", [4, 7])
@pytest.mark.parametrize("form", ["", ":multiplicative"])
def test_season_matches_the_classical_decomposition(period, form):
    from statsmodels.tsa.seasonal import seasonal_decompose

    data = monthly()
    season = seasonal_decompose(data.values, form[1:] or "additive", period=period).seasonal
    np.testing.assert_allclose(
        prepared([f"seasonal:{period}{form}"], data), data / season if form else data - season
    )


def test_trend_matches_scipy():
    from scipy.signal import detrend

    data = monthly()
    np.testing.assert_allclose(prepared(["trend"], data), detrend(data, axis=0), atol=1e-10)
    np.testing.assert_allclose(
        prepared(["trend:multiplicative"], data), np.exp(detrend(np.log(data), axis=0))
    )


def test_nothing_crosses_a_segment():
    data = as_series([np.array([[1.0], [2], [4]]), np.array([[np.nan], [10], [13]])])
    np.testing.assert_array_equal(prepared(["fill", "diff"], data)[:, 0], [np.nan, 1, 2, np.nan, np.nan, 3])


@given(chains)
def test_a_forecast_never_uses_its_own_row_or_a_later_one(steps):
    data = monthly()
    fit = gd.ARIMA(order=(1, 0, 0), prepare=steps).fit(data[:40])
    changed = data.where(data["time"] < data["time"][50], 3 * data)
    one, other = (fit.predict(each, (0.1,)).isel(time=slice(51)) for each in (data, changed))
    assert one["predicted_mean"][-1].notnull().all()
    np.testing.assert_array_equal(one.to_array(), other.to_array())


@given(chains)
def test_undoing_the_true_prepared_values_gives_the_data(steps):
    from glarp_dask.families.predictive import Simulated

    data = monthly()
    preparation = Preparation.learn(steps, data[:40])
    truth = preparation.apply(data).values
    np.testing.assert_allclose(preparation.undo(normal(truth, 0 * truth), data).mean()[20:], data[20:])
    paths = truth[None, 47:]
    ahead = preparation.after(data[5:47]).undo_ahead(
        Simulated(normal(paths, 0 * paths), paths), 13, data.indexes["series"]
    )
    np.testing.assert_allclose([ahead.paths[0], ahead.mean()], [data[47:]] * 2)


@given(chains, st.integers(1, 3))
def test_chunks_and_blocks_do_not_matter(steps, width):
    data = monthly(n_series=5)
    whole = prepared(steps, data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_CELLS", 60 * width)
        np.testing.assert_allclose(prepared(steps, data.chunk(time=7, series=2)), whole, atol=1e-11)
        np.testing.assert_allclose(prepared(steps, data), whole, atol=1e-11)


def test_a_logged_gaussian_comes_back_lognormal():
    data = monthly()
    fit = white_noise("log").fit(data)
    law = stats.lognorm(np.sqrt(fit.variance.values), scale=np.exp(fit.mean.values))
    ours, x = fit._predictive_ahead(ForecastOptions(horizon=1))[0], np.array([[20.0, 30, -1]])
    np.testing.assert_allclose(ours.mean()[0], law.mean())
    np.testing.assert_allclose(ours.quantiles([0.05])[0, 0], law.ppf(0.05))
    np.testing.assert_allclose(ours.cdf(x), law.cdf(x))
    np.testing.assert_allclose(ours.log_density(x), law.logpdf(x))


@pytest.mark.parametrize("gap", [False, True])
def test_differences_added_up_along_paths_match_an_integrated_model(gap):
    data = gd.simulate("arima", order=(1, 1, 1), ar=(0.6,), ma=(0.4,), n_series=2).data
    if gap:
        data[-4] = np.nan
    inside = gd.ARIMA(order=(1, 1, 1)).fit(data).forecast(8, (0.05, 0.95))
    outside = (
        gd.ARIMA(order=(1, 0, 1), trend="none", prepare="diff")
        .fit(data)
        .forecast(8, (0.05, 0.95), paths=8000)
    )
    np.testing.assert_allclose(outside["predicted_mean"], inside["predicted_mean"], atol=0.5 if gap else 1e-3)
    np.testing.assert_allclose(
        np.diff(outside["quantiles"], axis=0), np.diff(inside["quantiles"], axis=0), rtol=0.06
    )


def test_a_model_without_paths_says_so():
    data = np.random.default_rng(0).gumbel(size=(300, 2)).cumsum(axis=0)
    fit = gd.GEV(prepare="diff").fit(data)
    with pytest.warns(gd.DataWarning, match="as independent"):
        forecast = fit.forecast(9, (0.05, 0.95), exceed=[float(data[-1, 0])])
    widths = np.diff(forecast["quantiles"], axis=0)[0]
    np.testing.assert_allclose(widths[8] / widths[0], 3, rtol=0.15)
    assert 0.8 < forecast["exceedance"][0, -1, 0] < 1


@pytest.mark.filterwarnings("ignore:Dropped 1 of")
def test_a_network_forecasts_some_targets_in_their_units():
    data = monthly(120)
    fit = gd.GLARP(family="gaussian", penalty=0.01, targets=["s2"], prepare="log,seasonal:4,diff").fit(
        data[:100]
    )
    np.testing.assert_allclose(fit.predict(data)["predicted_mean"][100:], data[100:, 2:], rtol=0.12)
    np.testing.assert_allclose(fit.forecast(1)["predicted_mean"], data[100:101, 2:], rtol=0.12)


def test_the_season_follows_the_dates_of_new_data():
    data = monthly()
    fit = white_noise("trend,seasonal:4").fit(data[10:40])
    whole = fit.predict(data)["predicted_mean"]
    np.testing.assert_allclose(fit.predict(data[43:])["predicted_mean"][1:], whole[44:])
    np.testing.assert_allclose(fit.forecast(5, history=data[2:7])["predicted_mean"], whole[7:12])
    with pytest.raises(gd.InputError, match="learnt on steps of 1 month"):
        fit.predict(data.values)


def test_a_stored_fit_keeps_its_steps_and_finds_its_source(tmp_path, glarp):
    monthly().to_pandas().to_csv(tmp_path / "data.csv")
    words = ["--order", "1,0,0", "--prepare", "fill,log,seasonal:4,diff", "-o", tmp_path / "fit.zarr"]
    assert glarp("fit", "arima", tmp_path / "data.csv", *words)[0] == 0
    loaded = gd.load(tmp_path / "fit.zarr")
    fresh = loaded.model.fit(monthly())
    np.testing.assert_allclose(
        loaded.forecast(6, (0.9,)).to_array(), fresh.forecast(6, (0.9,)).to_array(), rtol=1e-5
    )
    np.testing.assert_allclose(loaded.residuals(), fresh.residuals(), atol=1e-6)
    assert abs(loaded.residuals()).max() < 0.2
    assert glarp("export", tmp_path / "fit.zarr", "-o", tmp_path / "out")[0] == 0


def test_values_that_cannot_be_prepared_are_named():
    data = monthly()
    data[5, 1], data[-1, 2] = 0, np.nan
    with pytest.warns(gd.DataWarning, match="'s1' have no logarithm"):
        fit = white_noise("log,diff").fit(data)
    with pytest.warns(gd.DataWarning, match="last values of 's2' are missing"):
        assert fit.forecast(2)["predicted_mean"].notnull().all("time").values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "step", ["sqrt", "seasonal", "seasonal:1", "diff:-1", "log:2", "diff:1:multiplicative", "smooth:x"]
)
def test_unknown_steps_are_refused(step):
    with pytest.raises(gd.InputError, match="is not a step of 'prepare'"):
        white_noise([step])


def test_a_season_needs_two_periods():
    with pytest.raises(gd.InputError, match="at least 80 in a row, but the data have 60"):
        white_noise("seasonal:40").fit(monthly())


def test_the_row_that_differences_use_up_is_not_warned_of_as_a_gap():
    values = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    model = gd.GLARP(family="gaussian", penalty=0.1, prepare="diff")
    assert not any("missing" in warning for warning in model.fit(values).warnings)
    values[30, 0] = np.nan
    with pytest.warns(gd.DataWarning, match="are missing"):
        model.fit(values)
