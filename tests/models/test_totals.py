"""Totals over series and over the horizon, and the joint paths behind them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import glarp_dask as gd
from glarp_dask.cli.main import run
from glarp_dask.data.series import as_series

NAMES, DECAY, SHARED = list("abcdef"), 0.6, 0.5
NOISE = SHARED + (1 - SHARED) * np.eye(6)
BAND = (0.05, 0.95)
WIDTH = 2 * stats.norm.ppf(0.95)


@pytest.fixture(scope="module")
def data():
    """Autoregressions whose noise has the correlation `SHARED`."""
    values = np.random.default_rng(0).multivariate_normal(np.zeros(6), NOISE, 1000)
    for step in range(1, len(values)):
        values[step] += DECAY * values[step - 1]
    return as_series(pd.DataFrame(values + 10, columns=NAMES)).assign_coords(side=("series", list("LLLRRR")))


@pytest.fixture(scope="module")
def fit(data):
    return gd.GLARP(family="gaussian", penalty=0.01, pool=False).fit(data)


def spread(forecast, name):
    return np.diff(forecast["quantiles"].sel(series=name), axis=0)[0] / WIDTH


@pytest.mark.parametrize(
    "model",
    [
        gd.GLARP(family="gaussian", penalty=0.01, pool=False),
        gd.ARIMA(order=(1, 0, 0)),
        pytest.param(gd.GLARP(family="gaussian", penalty=0.01, prepare=["trend"]), marks=pytest.mark.slow),
        pytest.param(gd.LDS(n_states=3), marks=pytest.mark.slow),
        pytest.param(gd.Auto(), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_total_has_the_spread_that_shared_shocks_give_it(data, model):
    forecast = model.fit(data).forecast(3, BAND, groups="all", paths=4000)
    each = np.mean([spread(forecast, name) for name in NAMES], axis=0)
    np.testing.assert_allclose(spread(forecast, "all") / each, np.sqrt(NOISE.sum()), rtol=0.08)
    np.testing.assert_allclose(spread(forecast, "all")[0], np.sqrt(NOISE.sum()), rtol=0.08)
    means = forecast["predicted_mean"]
    np.testing.assert_allclose(means.sel(series="all"), means.sel(series=NAMES).sum("series"))


@pytest.mark.parametrize(
    "model", [gd.GLARP(family="gaussian", penalty=0.01, pool=False), gd.ARIMA(order=(1, 0, 0))]
)
def test_sums_over_the_horizon_have_the_spread_of_the_closed_form(data, model):
    fit = model.fit(data)
    forecast = fit.forecast(4, BAND, groups="all", cumulative=True, paths=4000)
    own = np.sqrt(np.cumsum(np.cumsum(DECAY ** np.arange(4)) ** 2))
    np.testing.assert_allclose(spread(forecast, "a"), own, rtol=0.12)
    np.testing.assert_allclose(spread(forecast, "all"), own * np.sqrt(NOISE.sum()), rtol=0.12)
    plain = fit.forecast(4, paths=4000)["predicted_mean"].values
    np.testing.assert_allclose(forecast["predicted_mean"][:, :6], plain.cumsum(axis=0))


def test_groups_come_from_a_mapping_a_table_or_a_coordinate_and_change_no_series(fit, tmp_path):
    table = pd.DataFrame({"series": NAMES, "group": list("LLLRRR")})
    table.to_csv(tmp_path / "groups.csv", index=False)
    first = fit.forecast(2, BAND, groups={"L": NAMES[:3], "R": NAMES[3:]}, exceed=[30])
    for groups in ("side", table, tmp_path / "groups.csv"):
        xr.testing.assert_identical(fit.forecast(2, BAND, groups=groups, exceed=[30]), first)
    assert list(first["series"].values) == [*NAMES, "L", "R"]
    assert list(first["is_total"].values) == [False] * 6 + [True] * 2
    np.testing.assert_array_equal(first["quantiles"][..., :6], fit.forecast(2, BAND)["quantiles"])


def test_the_paths_add_up_and_give_the_bands(fit):
    forecast = fit.forecast(3, BAND, groups="side", keep_paths=True, paths=200)
    paths = forecast["paths"]
    np.testing.assert_allclose(paths.sel(series="L"), paths.sel(series=NAMES[:3]).sum("series"))
    np.testing.assert_allclose(forecast["quantiles"], np.quantile(paths, BAND, axis=0, method="inverted_cdf"))


def test_a_stored_fit_gives_the_same_totals_without_its_data(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    gd.load(tmp_path / "fit.zarr").save(tmp_path / "again.zarr")
    expected = fit.forecast(2, BAND, groups="all")
    xr.testing.assert_allclose(gd.load(tmp_path / "again.zarr").forecast(2, BAND, groups="all"), expected)
    words = ["forecast", str(tmp_path / "fit.zarr"), "--horizon", "2", "--groups", "all"]
    assert run([*words, "-o", str(tmp_path / "totals.csv")]) == 0
    assert run([*words, "--keep-paths", "--paths", "5", "-o", str(tmp_path / "paths.csv")]) == 0
    totals = pd.read_csv(tmp_path / "totals.csv").query("series == 'all'")
    np.testing.assert_allclose(totals["q0.95"], expected["quantiles"].sel(series="all")[1])
    assert pd.read_csv(tmp_path / "paths.csv").shape == (5 * 2 * 7, 4)


def test_without_past_errors_the_band_is_said_to_be_narrow(data):
    with pytest.warns(gd.DataWarning, match="taken as independent"):
        gd.ARIMA(order=(1, 0, 0)).fit(data[:15]).forecast(1, BAND, groups="all")


@pytest.mark.filterwarnings("ignore:These series (are|have no values)")
def test_a_series_without_a_forecast_is_left_out_of_its_total(data):
    fit = gd.GLARP(family="gaussian", penalty=0.01, pool=False).fit(data.where(data["series"] != "f"))
    with pytest.warns(gd.DataWarning, match="totals leave them out: 'f'"):
        forecast = fit.forecast(2, BAND, groups={"R": NAMES[3:], "lost": ["f"]})
    means = forecast["predicted_mean"]
    np.testing.assert_allclose(means.sel(series="R"), means.sel(series=["d", "e"]).sum("series"))
    assert forecast["quantiles"].sel(series="lost").isnull().all()


@pytest.mark.parametrize(
    "groups, message",
    [({"a": ["b"]}, "already has the name"), ({"x": ["z"]}, "lists 'z'"), ("state", "Coordinates: 'side'")],
)
def test_bad_groups_are_refused(fit, groups, message):
    with pytest.raises(gd.InputError, match=message):
        fit.forecast(1, groups=groups)


@pytest.mark.parametrize("horizon", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_backtest_scores_totals_apart_from_the_series(data, fit, horizon, tmp_path):
    options = {"test": 300, "horizon": horizon, "origins": 150}
    found, plain = (
        gd.backtest(data, fit.model, groups="side", **options),
        gd.backtest(data, fit.model, **options),
    )
    pd.testing.assert_frame_equal(found.scores, plain.scores)
    assert found.by_group.query("model == 'glarp'")["coverage"].between(0.84, 0.96).all()
    observed = found.forecasts.pivot_table("observed", "time", "series")
    np.testing.assert_allclose(observed["L"], observed[NAMES[:3]].sum(axis=1))
    found.save(tmp_path / "backtest.zarr")
    pd.testing.assert_frame_equal(gd.load(tmp_path / "backtest.zarr").by_group, found.by_group)
