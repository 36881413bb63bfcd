"""Large forecasts, rankings and backtests are made piece by piece, with the results of the whole."""

import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.models.core import forecasts
from glarp_dask.models.core.network.ranking import ranked_scores
from glarp_dask.models.glarp import paths
from glarp_dask.models.glarp.estimation import work


@pytest.fixture(scope="module")
def data():
    return gd.simulate("glarp", n_series=24, n_steps=300, intercept=0.0, weights=(0.15, 0.3)).data


@pytest.fixture(scope="module")
def fit(data):
    return gd.GLARP(family="poisson", penalty=0.02).fit(data)


@pytest.mark.parametrize("top, own", [(1, True), (30, False), (None, False), (10_000, True)])
def test_the_best_scores_are_those_of_the_sorted_table(fit, monkeypatch, top, own):
    monkeypatch.setattr(work, "_CELLS_PER_TASK", 5 * 300)
    table = fit.scores().to_dataframe().reset_index()[["source", "target", "score"]]
    table = table[own | (table["source"] != table["target"])]
    expected = table.sort_values("score", ascending=False, kind="stable", ignore_index=True)[:top]
    pd.testing.assert_frame_equal(ranked_scores(fit, top=top, own=own), expected)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_paths_in_batches_forecast_as_one_stream_does_on_any_threads(data, monkeypatch, family):
    fit, wanted = gd.GLARP(family=family, penalty=0.02).fit(data), {"paths": 4000, "exceed": (1.5,)}
    whole = fit.forecast(3, (0.9,), **wanted)
    monkeypatch.setattr(paths, "_MOST_CELLS_IN_ONE_STREAM", 0)
    monkeypatch.setattr(paths, "_MOST_CELLS_IN_TASK", 20_000)
    with dask.config.set(num_workers=1):
        batched = fit.forecast(3, (0.9,), **wanted)
    with dask.config.set(num_workers=3):
        xr.testing.assert_identical(fit.forecast(3, (0.9,), **wanted), batched)
    assert not batched["exceedance"].equals(whole["exceedance"])
    np.testing.assert_allclose(batched["predicted_mean"], whole["predicted_mean"], rtol=0.03)
    np.testing.assert_allclose(batched["exceedance"], whole["exceedance"], atol=0.01)


def test_a_large_forecast_needs_little_more_memory_than_its_paths(fit, monkeypatch):
    monkeypatch.setattr(paths, "_MOST_CELLS_IN_ONE_STREAM", 0)
    monkeypatch.setattr(paths, "_MOST_CELLS_IN_TASK", 20_000)
    monkeypatch.setattr(forecasts, "_CELLS_AT_ONCE", 20_000)
    with dask.config.set(num_workers=1):
        tracemalloc.start()
        fit.forecast(10, (0.05, 0.95), paths=2000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 14 * (2000 * 10 * 24)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_backtest_in_pieces_scores_as_a_whole_one(data, monkeypatch, horizon):
    def scores():
        found = gd.backtest(data, gd.GLARP(family="poisson", penalty=0.02), horizon=horizon, origins=2)
        return found.by_series, found.forecasts

    whole = scores()
    monkeypatch.setattr(forecasts, "_CELLS_AT_ONCE", 150)
    for table, expected in zip(scores(), whole, strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-5)
