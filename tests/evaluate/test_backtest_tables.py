"""The forecasts that a backtest keeps, its scores by series, and the baseline for scans."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn import decomposition, metrics
from statsmodels.tsa.api import VAR

import glarp_dask as gd
from glarp_dask.data.series import as_series

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

MODEL = gd.GLARP(family="gaussian", penalty=0.01)


@pytest.fixture(scope="module")
def table():
    values = gd.simulate("glarp", family="gaussian", n_series=6, n_steps=300).data.values
    days = pd.date_range("2020-01-01", periods=300, tz="Europe/Paris")
    return pd.DataFrame(values * np.arange(1, 7) + 10 * np.arange(6), days, list("abcdef"))


def test_the_forecasts_are_those_of_a_fit_to_the_past(table):
    result = gd.backtest(table, MODEL, test=20, folds=2, horizon=3, origins=2, band=0.8)
    rows = result.forecasts.query("model == 'glarp' and fold == 2")
    rows = rows[rows["origin"] == table.index[296]]
    direct = MODEL.fit(table[:289]).forecast(3, (0.1, 0.5, 0.9), history=table[:297], seed=297)
    assert len(result.forecasts) == 3 * 4 * 3 * 6
    assert list(rows["time"].unique()) == list(table.index[297:])
    assert list(rows["series"]) == list("abcdef") * 3
    np.testing.assert_array_equal(rows["observed"], table[297:].to_numpy().ravel())
    np.testing.assert_allclose(rows["mean"], direct["predicted_mean"].values.ravel())
    np.testing.assert_allclose(
        rows[["lower", "median", "upper"]].T, direct["quantiles"].values.reshape(3, -1)
    )


def test_the_scores_equal_direct_calculations(table):
    gappy = table.copy()
    gappy.iloc[280, 2] = np.nan
    result = gd.backtest(gappy, MODEL)
    past, rows = table[:270], result.forecasts.query("model == 'glarp'").dropna()
    found = result.scores.set_index("model").loc["glarp"]
    scale, level = (rows["series"].map(each) for each in (past.diff(7).abs().mean(), past.mean()))
    rmse = metrics.root_mean_squared_error(rows["observed"], rows["mean"])
    assert found["cells"] == len(rows)
    assert found["mase"] == pytest.approx(((rows["observed"] - rows["median"]).abs() / scale).mean())
    assert found["rmse_over_mean"] == pytest.approx(rmse / rows["observed"].abs().mean())
    assert found["correlation"] == pytest.approx((rows["mean"] - level).corr(rows["observed"] - level))

    own, found = (
        rows.query("series == 'e'"),
        result.by_series.set_index(["model", "series"]).loc["glarp", "e"],
    )
    rmse = metrics.root_mean_squared_error(own["observed"], own["mean"])
    assert found["correlation"] == pytest.approx(own["mean"].corr(own["observed"]))
    assert found["relative_rmse"] == pytest.approx(rmse / np.sqrt((table["e"].diff()[270:] ** 2).mean()))
    levels = np.arange(1, 10) / 10
    deciles = MODEL.fit(past).predict(gappy, levels)["quantiles"].sel(series="e").values[:, 270:]
    losses = [
        metrics.mean_pinball_loss(own["observed"], q, alpha=at) for at, q in zip(levels, deciles, strict=True)
    ]
    assert found["weighted_quantile_loss"] == pytest.approx(
        2 * np.mean(losses) / own["observed"].abs().mean()
    )


def test_a_constant_series_has_no_ratios_and_does_not_harm_the_rest(table):
    plain, padded = (gd.backtest(x, gd.ARIMA(order=(1, 0, 0))) for x in (table, table.assign(silent=0.0)))
    silent = padded.by_series.query("series == 'silent'")
    assert silent[["mase", "relative_crps", "weighted_quantile_loss", "correlation"]].isna().all(axis=None)
    np.testing.assert_allclose(padded.scores["mase"], plain.scores["mase"])


def test_keeping_fewer_forecasts_changes_no_score(table):
    whole = gd.backtest(table, MODEL)
    with pytest.warns(gd.DataWarning, match="2 of the 6 series are kept.*`keep` to 540"):
        part = gd.backtest(table, MODEL, keep=200)
    pd.testing.assert_frame_equal(part.by_series, whole.by_series)
    expected = whole.forecasts.query("series in ('a', 'd')").reset_index(drop=True)
    pd.testing.assert_frame_equal(part.forecasts, expected)
    none = gd.backtest(table, MODEL, keep=0)
    assert none.forecasts.empty
    assert list(gd.figures(none)) == ["scores", "scores by series"]


@pytest.mark.parametrize("segments", [False, True])
def test_a_store_gives_back_every_table(table, tmp_path, segments):
    data = [table.to_numpy()[:280], table.to_numpy()[280:]] if segments else table
    result = gd.backtest(data, MODEL, horizon=2, origins=4)
    result.save(tmp_path / "test.zarr")
    stored = gd.load(tmp_path / "test.zarr")
    pd.testing.assert_frame_equal(stored.by_series, result.by_series)
    pd.testing.assert_frame_equal(stored.forecasts, result.forecasts)
    assert ("segment" in stored.forecasts) == segments


def test_the_commands_give_every_table(glarp, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    table.to_csv("x.csv")
    words = ("backtest", "x.csv", "-m", "glarp family=gaussian penalty=0.01")
    printed = glarp(*words, "-o", "test.zarr")[1]
    assert max(map(len, printed.splitlines())) <= 80
    assert all(name in printed for name in gd.load("test.zarr").scores)
    assert "--graph" in glarp(*words, "--table", "graph")[2]
    assert glarp("export", "test.zarr", "-o", "tables")[0] == 0
    for name, n_rows in (("by_series", 18), ("forecasts", 540)):
        piped = pd.read_csv(io.StringIO(glarp(*words, "--table", name)[1]))
        assert len(piped) == n_rows
        pd.testing.assert_frame_equal(piped, pd.read_csv(f"tables/{name}.csv"))


def test_svd_and_var_matches_scikit_learn_and_statsmodels(table):
    x = table.to_numpy()
    rows = gd.backtest(x, MODEL, test=3, horizon=3, components=2).forecasts.query("model == 'SVD + VAR'")
    pca = decomposition.PCA(2).fit(x[:297])
    components = pca.transform(x[:297])
    expected = pca.inverse_transform(VAR(components).fit(1, trend="n").forecast(components[-1:], 3))
    np.testing.assert_allclose(rows["mean"], expected.ravel(), atol=1e-8)
    with pytest.warns(gd.DataWarning, match="`components` is 7, but these data allow at most 6"):
        gd.backtest(x, MODEL, components=7)


def test_scans_get_svd_and_var_which_follows_the_level_of_a_new_run():
    rng = np.random.default_rng(0)
    courses = gd.simulate("glarp", family="gaussian", n_series=3, n_steps=600).data.values
    values = courses @ rng.standard_normal((3, 40)) + rng.standard_normal((600, 40))
    values[rng.random(values.shape) < 0.02] = np.nan
    scan = as_series([run + 50 * rng.standard_normal(40) for run in np.split(values, 6)])
    scan.attrs["geometry"] = {"kind": "regions"}
    model = gd.ARIMA(order=(0, 1, 0))
    with_it, without = (gd.backtest(scan, model, test=90, components=count).scores for count in (None, 0))
    found = with_it.set_index("model").loc["SVD + VAR"]
    assert found["relative_crps"] < 0.9
    assert found["coverage"] == pytest.approx(0.9, abs=0.03)
    pd.testing.assert_frame_equal(with_it[:-1], without)
