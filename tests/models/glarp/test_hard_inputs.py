"""Inputs of the kinds that have broken similar tools."""

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine.clusters.connect import local_cluster


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("transform", ["identity", "log1p"])
@pytest.mark.parametrize("penalty", ["cv", 0.01])
def test_large_counts_do_not_overflow(rng, transform, penalty):
    counts = rng.poisson(2000, (200, 3))
    fit = gd.GLARP(family="poisson", transform=transform, penalty=penalty).fit(counts)
    assert (fit.status == "converged").all()
    np.testing.assert_allclose(fit.predict(counts).predicted_mean[1:], 2000, rtol=0.02)


def test_perfect_separation(rng):
    a = rng.integers(0, 2, 200)
    data = pd.DataFrame({"a": a, "b": np.r_[0, a[:-1]]})
    assert (
        0 < gd.GLARP(family="bernoulli", penalty=0.01).fit(data).coef.sel(target="b", source="a").item() < 20
    )
    with pytest.warns(gd.DataWarning, match="'a' → 'b'"):
        fit = gd.GLARP(family="bernoulli", penalty=0).fit(data)
    assert list(fit.status.values) == ["converged", "separation"]


def test_refractory_series(rng):
    spikes = np.zeros(500)
    for t in range(1, 500):
        spikes[t] = 0 if spikes[t - 1] else rng.poisson(0.5)
    assert -15 < gd.GLARP(family="poisson", penalty=0.001).fit(spikes).coef.item() < -1
    with pytest.warns(gd.DataWarning, match="reached a bound: '0' → '0'"):
        assert gd.GLARP(family="poisson", penalty=0, bounds=(-3, 3)).fit(spikes).coef.item() == -3


def test_without_edges_the_intercept_is_the_log_mean(rng):
    counts = rng.poisson(20, (300, 2))
    fit = gd.GLARP(family="poisson", penalty=1e3).fit(counts)
    assert fit.edges().empty
    np.testing.assert_allclose(fit.intercept, np.log(counts[1:].mean(axis=0)), atol=1e-8, rtol=0)


@pytest.mark.parametrize("penalty", ["cv", "ebic", 0.005])
def test_silent_series(rng, penalty):
    counts = pd.DataFrame(rng.poisson(1, (200, 4)))
    counts[[2, 3]] = 0
    counts.loc[50, 3] = 1
    model = gd.GLARP(family="poisson", penalty=penalty)
    with pytest.warns(gd.DataWarning, match="no events.*'2'"):
        fit = model.fit(counts)
    assert list(fit.status.values) == ["converged", "converged", "silent", "converged"]
    assert not (fit.edges()[["source", "target"]] == 2).any(axis=None)
    assert np.isfinite(fit.intercept).all() and np.isfinite(fit.scores()).all()
    np.testing.assert_allclose(
        fit.coef.drop_sel(target=2, source=2), model.fit(counts.drop(columns=2)).coef, atol=1e-6
    )


def test_constant_target(rng):
    data = (rng.random((200, 3)) < 0.3) * 1
    data[:, 1] = 1
    with pytest.warns(gd.DataWarning, match="constant"):
        fit = gd.GLARP(family="bernoulli").fit(data)
    assert list(fit.status.values) == ["converged", "constant", "converged"]
    np.testing.assert_allclose(fit.forecast(2).predicted_mean[:, 1], 1, atol=1e-6)


@pytest.mark.parametrize("value", [2.0, 0.1])
def test_constant_predictor(rng, value):
    data = rng.standard_normal((100, 3))
    data[:, 2] = value
    with pytest.warns(gd.DataWarning, match="'2'") as caught:
        fit = gd.GLARP(family="gaussian", penalty=0.001).fit(data)
    assert len(caught) == 1
    assert fit.coef.shape == (1, 3, 3)
    assert not fit.coef.sel(source=2).any()


@pytest.mark.parametrize("penalty", ["cv", "ebic", 0.0])
def test_duplicate_series(rng, penalty):
    data = rng.standard_normal((100, 2))
    data = np.c_[data, 2 * data[:, 0]]
    with pytest.warns(gd.DataWarning, match="cannot be told apart: '0' and '2'"):
        first, second = (gd.GLARP(family="gaussian", penalty=penalty).fit(data).forecast(3) for _ in range(2))
    assert np.isfinite(first.predicted_mean).all()
    assert first.equals(second)


def test_a_missing_value_drops_only_the_rows_that_need_it(rng):
    data = rng.standard_normal((40, 3))
    data[10, 1] = np.nan
    with pytest.warns(gd.DataWarning, match="Dropped 2 to 3 of the 38 rows"):
        fit = gd.GLARP(family="gaussian", lags=2, penalty=0, gaps="drop").fit(data)
    rows = np.setdiff1d(np.arange(2, 40), [10, 11, 12])
    expected = np.linalg.lstsq(np.c_[data[rows - 1], data[rows - 2], np.ones(35)], data[rows, 1])[0]
    np.testing.assert_allclose(fit.coef.sel(target=1).values.ravel(), expected[:6], atol=1e-6)
    assert list(np.flatnonzero(fit.predict(data).predicted_mean[:, 0].isnull())) == [0, 1, 11, 12]


def test_zeros_in_one_trial_are_observations(rng):
    trials = [rng.poisson(0.5, (100, 2)) for _ in range(2)]
    trials[1][:, 1] = 0
    fit = gd.GLARP(family="poisson", penalty=1e3).fit(trials)
    assert (fit.status == "converged").all()
    np.testing.assert_allclose(np.exp(fit.intercept[1]), trials[0][1:, 1].sum() / 198)


def test_more_series_than_steps(rng):
    data = rng.standard_normal((30, 50))
    assert (gd.GLARP(family="gaussian").fit(data).status == "converged").all()
    with pytest.raises(gd.InputError, match=r"needs 28 rows.* 18 are"):
        gd.GLARP(family="gaussian", lags=12, folds=5).fit(data)


def test_folds_do_not_look_ahead(rng):
    counts = rng.poisson(2, (120, 3))
    changed = counts * np.where(np.arange(120) >= 100, 10, 1)[:, None]
    before, after = (
        gd.GLARP(family="poisson", pool=False).fit(x)._dataset["tuning_loss"].values
        for x in (counts, changed)
    )
    both = np.isfinite(before + after)[:, :2]
    assert both.sum() > 20
    np.testing.assert_allclose(before[:, :2][both], after[:, :2][both], rtol=1e-9)
    assert not np.allclose(before[:, 2, 0], after[:, 2, 0])


def test_exploding_counts_are_capped_and_reported():
    fit = gd.GLARP.from_coefficients([[0.25]], 0.2, family="poisson", transform="identity")
    with pytest.warns(gd.DataWarning, match="unstable"):
        forecast = fit.forecast(50, quantiles=(0.5,), history=[2])
    assert 0.4 < forecast.attrs["capped_share"] < 0.6
    assert np.isfinite(forecast.predicted_mean).all()
    default = gd.GLARP.from_coefficients([[0.25]], 0.2, family="poisson").forecast(50, history=[2])
    assert default.attrs["capped_share"] == 0
    assert default.predicted_mean.max() < 3


def test_a_known_recursion():
    fit = gd.GLARP.from_coefficients([[[0.5]], [[0.25]]], family="gaussian", series=["x"])
    mean = fit.forecast(3, history=pd.DataFrame({"x": [4.0, 8.0]})).predicted_mean
    np.testing.assert_allclose(mean.sel(series="x"), [5, 4.5, 3.5])
    assert list(mean.time) == [2, 3, 4]


def test_lags_follow_elapsed_time_and_seasons_the_local_clock(rng):
    times = pd.date_range("2021-03-10", "2021-04-15", freq="h", tz="Europe/London")
    wave = 10 * np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    data = pd.DataFrame({"x": wave + 0.01 * rng.standard_normal(len(times))}, times)
    fit = gd.GLARP(family="gaussian", seasonal="day", penalty=1e3).fit(data)
    np.testing.assert_allclose(fit.input_coef.sel(input="day cos 1"), 10, atol=0.01)
    forecast = fit.forecast(24)
    assert str(forecast.indexes["time"].tz) == "Europe/London"
    np.testing.assert_allclose(forecast.predicted_mean[-1], 10, atol=0.01)


@pytest.mark.slow
def test_long_series_fit_on_small_workers(rng, tmp_path):
    from distributed import Client

    data = (rng.random((200_000, 50), np.float32) < 0.1).astype(np.int8)
    write_data(as_series(data).chunk(time=5000), tmp_path / "data.zarr")
    model = gd.GLARP(family="bernoulli", lags=10, targets=[0, 1], penalty=4e-4)
    expected = model.fit(data)
    with local_cluster(2, memory_limit="500MB") as cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        fit = model.fit(gd.read(tmp_path / "data.zarr"))
        assert set(client.nthreads()) == workers
    assert len(expected.edges()) > 0
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-7)


def test_paths_and_folds_stay_inside_few_tasks(rng, on_workers):
    from distributed import get_task_stream

    with on_workers(), get_task_stream() as stream:
        gd.GLARP(family="poisson", folds=5).fit(rng.poisson(1, (100, 200)))
    assert 2 < len(stream.data) < 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, r"series 'b' is -1 at time 1, but the poisson family takes whole"),
        ({"family": "gaussian", "transform": "log1p"}, "above -1"),
        ({"family": "poison"}, "should be 'gaussian', 'poisson'"),
        ({"family": "gaussian", "lag": 2}, "Did you mean 'lags'"),
        ({}, "Give the option 'family'"),
        ({"family": "gaussian", "lags": 9}, "need more than 9 steps"),
        ({"family": "gaussian", "targets": ["c"]}, "no such series"),
        ({"family": "gaussian", "bounds": (1, 2)}, "must include 0"),
        ({"family": "binomial"}, "needs `trials`"),
        ({"family": "gaussian", "penalty": -1}, "greater than or equal to 0"),
        ({"family": "gaussian", "allowed_edges": np.ones((3, 3))}, "have 2 series"),
        ({"family": "gaussian", "seasonal": "day"}, "no dates"),
        ({"family": "gaussian", "inputs": [1, 2]}, "one row for each"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.GLARP(**options).fit(pd.DataFrame({"a": [1, 2, 0, 4], "b": [0, -1, 3, 1]}))
