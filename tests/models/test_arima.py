import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import glarp_dask as gd
from benchmarks.classical_calibration import arima_calibration, bands
from glarp_dask.models.arima import model as arima_module

METHODS = ["exact", "conditional", "yule-walker", "bayes"]
BY_AIC = {"method": "yule-walker", "max_order": (16, 0, 0), "criterion": "aic"}
R_CALLS = {
    "arima(lh,order=c(1,0,0))": {"order": (1, 0, 0)},
    "arima(lh,order=c(3,0,0))": {"order": (3, 0, 0)},
    "arima(lh,order=c(1,0,1))": {"order": (1, 0, 1)},
    'arima(lh,order=c(3,0,0),method="CSS")': {"order": (3, 0, 0), "method": "conditional"},
    "arima(LakeHuron,order=c(2,0,0))": {"order": (2, 0, 0)},
    "arima(LakeHuron,order=c(1,0,1))": {"order": (1, 0, 1)},
    "arima(LakeHuron,order=c(2,0,0),xreg=time(LakeHuron)-1920)": {"order": (2, 0, 0), "trend": "linear"},
    "arima(log10(AirPassengers),order=c(0,1,1),seasonal=c(0,1,1))": {
        "order": (0, 1, 1),
        "seasonal_order": (0, 1, 1, 12),
    },
    "ar.yw(lh)": BY_AIC,
    "ar.yw(LakeHuron)": BY_AIC,
}
quietly = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def in_the_words_of_r(fit):
    forecast = fit.forecast(12, [ndtr(1)]).isel(series=0)
    ours = {"intercept": fit.mean, "x.mean": fit.mean, "sigma2": fit.variance, "var.pred": fit.variance}
    ours |= {
        "loglik": fit.log_likelihood,
        "aic": fit.aic,
        "order": fit.order[0, 0],
        "time(LakeHuron) - 1920": fit.slope,
    }
    ours["optim_code"] = fit.status != "converged"
    for name, weights in (("ar", fit.ar), ("ma", fit.ma), ("sma", fit.seasonal_ma)):
        ours |= {f"{name}{lag}": weight for lag, weight in enumerate(weights[0], 1)}
    names = {"mean": "intercept", "seasonal_ma1": "sma1", "slope": "time(LakeHuron) - 1920"}
    ours |= {
        f"se_{names.get(term, term)}": error for term, error in fit.standard_error[0].to_series().items()
    }
    for step, (mean, high) in enumerate(
        zip(forecast["predicted_mean"], forecast["quantiles"][0], strict=True), 1
    ):
        ours |= {f"forecast_{step}": mean, f"forecast_se_{step}": high - mean}
    return {name: np.asarray(value, float).item() for name, value in ours.items()}


@pytest.mark.parametrize("call", R_CALLS)
def test_matches_r(call, real_data):
    theirs = pd.read_csv(real_data / "r_classic/r_fits.csv", index_col=[0, 1]).loc[call, "value"].dropna()
    name = next(name for name in ("lh", "LakeHuron", "AirPassengers") if name in call)
    data = gd.read(real_data / f"r_classic/{name}.csv")
    ours = in_the_words_of_r(gd.ARIMA(**R_CALLS[call]).fit(np.log10(data) if "log10" in call else data))
    if "xreg" in call:  # R's line is anchored in 1920, and ours at the first row: 1875
        ours["intercept"] += 45 * ours["time(LakeHuron) - 1920"]
        theirs = theirs.drop("se_intercept")
    for quantity, value in theirs.items():
        assert ours[quantity] == pytest.approx(value, abs=0.01 if quantity in ("loglik", "aic") else 2e-4), (
            quantity
        )


@pytest.mark.parametrize("order", [(1, 0, 1), (1, 1, 1)])
def test_gaps_and_forecasts_match_statsmodels(order):
    from statsmodels.tsa.arima.model import ARIMA

    values = gd.simulate("arima", order=order, ar=(0.6,), ma=(0.3,), n_series=1, n_steps=150).data.values
    values[[20, 21, 90, 146, 149]] = np.nan
    fit, peer = gd.ARIMA(order=order).fit(values), ARIMA(values[:, 0], order=order).fit()
    np.testing.assert_allclose(
        [fit.ar.item(), fit.ma.item(), fit.variance.item()], peer.params[-3:], atol=2e-3
    )
    assert fit.log_likelihood.item() == pytest.approx(peer.llf, abs=0.01)
    np.testing.assert_allclose(fit.predict(values)["predicted_mean"][2:, 0], peer.fittedvalues[2:], atol=0.01)
    np.testing.assert_allclose(
        fit.forecast(9, (0.05, 0.95))["quantiles"][..., 0].T,
        peer.get_forecast(9).conf_int(alpha=0.1),
        atol=0.02,
    )


def test_over_differencing_is_repaired_and_noted():
    with pytest.warns(gd.DataWarning, match="over-differenced"):
        fit = gd.ARIMA(order=(0, 1, 1)).fit(np.random.default_rng(0).standard_normal((200, 1)))
    assert -1 <= fit.ma.item() < -0.95
    assert fit.status.item() == "converged"


@pytest.mark.parametrize("method", ["exact", "conditional"])
def test_a_non_invertible_model_gives_its_twin(method):
    noise = np.random.default_rng(0).standard_normal((2001, 1))
    fit = gd.ARIMA(order=(0, 0, 1), trend="none", method=method).fit(noise[1:] + 2 * noise[:-1])
    assert (fit.ma.item(), fit.variance.item()) == pytest.approx((0.499, 4.005), abs=3e-3)
    assert fit.mean.item() == 0


def test_start_up_values_are_missing_and_an_offset_changes_nothing():
    walk = np.random.default_rng(0).standard_normal((100, 1)).cumsum(axis=0)
    plain, raised = (gd.ARIMA(order=(0, 1, 1)).fit(walk + offset) for offset in (0, 1e6))
    assert raised.ma.item() == pytest.approx(plain.ma.item(), abs=1e-6)
    assert np.isnan(raised.residuals()[0]) and abs(raised.residuals()[1:]).max(skipna=False) < 4


def test_mean_and_intercept_are_told_apart():
    fit = gd.ARIMA(order=(1, 0, 0)).fit(
        gd.simulate("arima", ar=(0.5,), mean=10, n_series=1, n_steps=5000).data
    )
    assert (fit.mean.item(), fit.intercept.item()) == pytest.approx((10, 5), abs=0.3)


def test_known_weights_give_the_known_forecast():
    truth = gd.simulate("arima", ar=(0.5, 0.25), n_series=1).truth
    np.testing.assert_allclose(
        truth.forecast(3, history=np.array([[4.0], [8]]))["predicted_mean"][:, 0], [5, 4.5, 3.5]
    )


def test_white_noise_and_the_random_walk():
    noise, walk = (
        gd.simulate("arima", order=(0, d, 0), variance=4, n_series=300, n_steps=50) for d in (0, 1)
    )
    assert noise.data.var() == pytest.approx(4, rel=0.05)
    np.testing.assert_allclose(walk.data, noise.data.cumsum("time"))
    ahead = walk.truth.forecast(9, [ndtr(1)]).isel(time=-1)
    np.testing.assert_allclose([ahead["predicted_mean"], ahead["quantiles"][0] - 6], [walk.data[-1]] * 2)


def test_a_drift_is_the_mean_step():
    data = gd.simulate("arima", order=(0, 1, 0), slope=0.5, n_series=2).data
    fit = gd.ARIMA(order=(0, 1, 0), trend="linear").fit(data)
    np.testing.assert_allclose(fit.slope, data.diff("time").mean("time"))
    np.testing.assert_allclose(fit.forecast(4)["predicted_mean"][-1], data[-1] + 4 * fit.slope)
    chosen = gd.ARIMA(max_order=(0, 1, 0)).fit(np.c_[data[:, 0], data[:, 1] - 0.5 * data["time"]])
    np.testing.assert_allclose(chosen.slope, [fit.slope[0], 0])
    np.testing.assert_allclose(
        chosen.forecast(4, history=data.values[7:])["predicted_mean"][-1], data[-1] + 4 * chosen.slope.values
    )


@quietly
@pytest.mark.parametrize(
    ("order", "method"), [((2, 0, 0), "yule-walker"), ((2, 0, 0), "conditional"), ((0, 1, 1), "exact")]
)
def test_the_true_order_is_found(order, method):
    weights = {"ar": (0.5, -0.3)} if order[0] else {"ma": (0.6,)}
    data = gd.simulate("arima", order=order, n_series=40, **weights).data
    assert (gd.ARIMA(method=method, criterion="bic").fit(data).order.values == order).all(
        axis=1
    ).mean() >= 0.75


def test_the_search_agrees_with_the_regression():
    data = gd.simulate("arima", ar=(0.5, -0.3), n_series=2, n_steps=200).data
    data[50, 0] = np.nan
    segments = [data.values[:120], data.values[120:]]
    regression = gd.ARIMA(order=(2, 0, 0), method="conditional").fit(segments)
    search = regression.model
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("glarp_dask.models.arima.estimate._OrderSearch._has_closed_form", lambda *_: False)
        searched = search.fit(segments)
    for name in ("ar", "mean", "variance", "standard_error", "log_likelihood"):
        np.testing.assert_allclose(
            getattr(searched, name), getattr(regression, name), atol=1e-4, err_msg=name
        )


@quietly
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [(2, 0, 0), "auto"])
def test_bad_series_are_marked_and_the_rest_go_on(method, order):
    values = gd.simulate("arima", n_series=6, n_steps=60).data.values
    values[:, 1], values[:, 2], values[2:, 3], values[7, 4], values[::7, 5] = (
        0.1,
        np.nan,
        np.nan,
        np.inf,
        np.nan,
    )
    model = gd.ARIMA(order=order, method=method, draws=60)
    fit = model.fit(values)
    assert fit.status.values[1:5].tolist() == ["constant", "missing", "too few values", "converged"]
    np.testing.assert_allclose(fit.ar[0], model.fit(values[:, :1]).ar[0], atol=1e-5)
    forecast = fit.forecast(2, (0.9,))["quantiles"][0, -1]
    assert forecast.notnull().values.tolist() == [True, True, False, False, True, True]
    assert forecast[1] == pytest.approx(0.1)
    assert "1 constant" in repr(fit)


@quietly
def test_explosive_and_perfect_fits_stay_finite():
    ticks = np.arange(60.0)
    values = np.c_[1.1**ticks + np.random.default_rng(0).normal(0, 0.1, 60), ticks, np.sin(ticks)]
    fit = gd.ARIMA(order=(1, 0, 0), method="conditional").fit(values)
    assert fit.status[0] == "not stationary"
    assert fit.forecast(3)["predicted_mean"][-1, :2].values == pytest.approx([1.1**62, 62], rel=0.01)
    np.testing.assert_allclose(
        gd.ARIMA().fit(values).forecast(2)["predicted_mean"][-1, 1:], [61, np.sin(61)], atol=0.05
    )


@quietly
def test_a_capped_search_says_so():
    fit = gd.ARIMA(order=(1, 0, 1), max_iter=1).fit(gd.simulate("arima", n_series=2).data)
    assert set(fit.status.values) == {"iteration cap"}


@quietly
@given(st.sampled_from(METHODS[:3]), st.permutations(range(5)), st.integers(1, 4))
def test_order_chunks_blocks_and_units_do_not_matter(method, order, width):
    data = gd.simulate("arima", ar=(0.5, -0.3), n_series=5, n_steps=80).data
    model = gd.ARIMA(method=method, max_order=(2, 1, 0))
    expected = model.fit(data).forecast(3, (0.9,)).isel(series=list(order))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arima_module, "_SEARCHED_CELLS", 200 * width)
        found = model.fit((1e5 * data[:, list(order)]).chunk(time=17, series=2)).forecast(3, (0.9,))
    xr.testing.assert_allclose(found / 1e5, expected, atol=1e-4)


@quietly
def test_draws_do_not_depend_on_workers_or_series_order(on_workers):
    data, model = (
        gd.simulate("arima", n_series=3, n_steps=80).data,
        gd.ARIMA(order=(1, 0, 0), method="bayes", draws=20),
    )
    with on_workers():
        remote = model.fit(data[:, ::-1].chunk())
    xr.testing.assert_allclose(remote.posterior.sortby("series"), model.fit(data).posterior, atol=1e-5)


@quietly
@pytest.mark.parametrize("orders", [(2, 0), (1, 1)])
def test_the_posterior_is_calibrated(orders):
    assert min(arima_calibration(*orders, cases=400).values()) > 0.002


@pytest.mark.slow
@quietly
def test_bands_cover():
    shares = bands(gd.ARIMA(order=(1, 1, 1)), "arima", order=(1, 1, 1), n_series=300)
    assert all(0.87 < share < 0.93 for share in shares.values())


@quietly
@pytest.mark.parametrize("method", ["exact", "bayes"])
def test_a_stored_fit_forecasts_as_its_history_does(method, tmp_path):
    data = gd.simulate("arima", order=(0, 1, 1), seasonal_order=(1, 1, 0, 4), n_series=2, n_steps=60).data
    data[-2, 0] = np.nan
    fit = gd.ARIMA(order=(0, 1, 1), seasonal_order=(1, 1, 0, 4), method=method, draws=20).fit(data)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(loaded.forecast(30, (0.9,)), fit.forecast(30, (0.9,), history=data))
    padded = data.reindex(time=range(90))
    np.testing.assert_allclose(
        loaded.forecast(30, (0.9,))["quantiles"], fit.predict(padded, (0.9,))["quantiles"][:, 60:]
    )
    assert loaded.ar.shape == (2, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 0, 1), "method": "yule-walker"}, "only AR weights"),
        ({"seasonal_order": (1, 0, 0, 0)}, "Give at least 2"),
        ({"seasonal_order": (1, 1, 1, 8760)}, "prepare=seasonal:8760"),
        ({"order": (0, 2, 0), "trend": "linear"}, "remove a linear trend"),
        ({"order": (1, 0)}, "whole numbers p,d,q"),
        ({"order": (9, 0, 0)}, "No series has enough values"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.ARIMA(**options).fit(np.random.default_rng(0).random((10, 2)))
