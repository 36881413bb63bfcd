"""Records with holes, series that start late or end early, and series with next to no values."""

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from benchmarks.gaps import gaussian_network, with_gaps
from benchmarks.real_data import air_quality
from glarp_dask.evaluate import scores

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def width(forecast):
    return (forecast.quantiles[1] - forecast.quantiles[0]).values


def stations(weights, n_steps=600, seed=0):
    known = gd.GLARP.from_coefficients(weights, family="gaussian", series=list("abcd")[: len(weights)])
    return known.simulate(n_steps, seed=seed).to_pandas()


@pytest.mark.parametrize("length", [1, 50])
def test_a_network_is_found_through_gaps_and_its_bands_hold(length):
    whole, truth = gaussian_network(0, n_series=20, n_steps=1400)
    data = with_gaps(whole, 0.2, 0, length)
    with pytest.warns(gd.DataWarning, match="were filled in"):
        fit = gd.GLARP(family="gaussian").fit(data[:1000])
    assert scores.edge_auc(fit.scores(), truth) > 0.98
    forecast = fit._predictive(data)[0].last(400)
    assert np.isfinite(forecast.mean()).all()
    assert 0.88 < scores.coverage(forecast, whole.values[1000:]) < 0.92


@pytest.mark.parametrize("model", [gd.GLARP, gd.LowRankGLARP, gd.HiddenGLARP])
def test_every_glarp_fits_forecasts_and_stores_counts_with_gaps(model, tmp_path):
    data = with_gaps(gd.simulate("hidden", n_series=12, n_steps=200).data, 0.15, 0)
    model(family="poisson").fit(data).save(tmp_path / "fit.zarr")
    fit = gd.load(tmp_path / "fit.zarr")
    assert (fit.status == "converged").all()
    assert np.isfinite(fit.predict(data).predicted_mean[1:]).all()
    assert np.isfinite(fit.scores(data)).all()
    assert np.isfinite(fit.forecast(3).predicted_mean).all()


def test_a_series_with_a_few_last_values_is_set_aside_and_harms_no_other():
    data = stations([[0, 0], [0.9, 0]])
    alone = gd.GLARP(family="gaussian").fit(data)
    data["new"] = np.r_[np.full(596, np.nan), 1, 3, 2, 5]
    with pytest.warns(gd.DataWarning, match="too few values.*'new'"):
        fit = gd.GLARP(family="gaussian").fit(data)
    assert list(fit.status.values) == ["converged", "converged", "too few values"]
    np.testing.assert_allclose(fit.coef[:, :2, :2], alone.coef, atol=1e-6)
    assert fit.coef.sel(source="a", target="b").item() == pytest.approx(0.9, abs=0.1)


@pytest.mark.parametrize("lags", [1, 3])
def test_stations_that_never_overlap_are_both_fitted(lags):
    data = stations(0.8 * np.eye(2), 1000)
    data.loc[500:, "a"] = data.loc[:499, "b"] = np.nan
    fit = gd.GLARP(family="gaussian", lags=lags).fit(data)
    assert (fit.status == "converged").all()
    assert (fit.edges()["source"] == fit.edges()["target"]).all()
    closed, open_ = width(fit.forecast(1, (0.05, 0.95)))[0]
    assert closed == pytest.approx(3.29 * data["a"].std(), rel=0.12)
    assert open_ == pytest.approx(3.29, rel=0.12)


def test_a_gap_in_the_last_row_widens_the_band():
    data = stations([[0.5, 0], [0.9, 0]])
    fit, holed = gd.GLARP(family="gaussian").fit(data), data.copy()
    holed.iloc[-2, 0] = np.nan
    usual = width(fit.predict(data, (0.05, 0.95)))[-1]
    predicted = fit.predict(holed, (0.05, 0.95))
    forecast = fit.forecast(1, (0.05, 0.95), history=holed[:-1], paths=20_000)
    np.testing.assert_allclose(width(predicted)[-1], usual * np.hypot(1, [0.5, 0.9]), rtol=0.05)
    np.testing.assert_allclose(width(forecast)[0], width(predicted)[-1], rtol=0.03)
    np.testing.assert_allclose(forecast.predicted_mean[0], predicted.predicted_mean[-1], atol=1e-9)


def test_the_children_of_a_closed_station_are_not_taken_to_drive_each_other():
    data = stations([[0.9, 0, 0], [0.9, 0, 0], [0.9, 0, 0]], 2000)
    data.loc[1000:, "a"] = np.nan
    edges = gd.GLARP(family="gaussian").fit(data).edges(fdr=0.01)
    assert set(edges["source"] + edges["target"]) == {"aa", "ab", "ac"}
    np.testing.assert_allclose(edges["weight"], 0.9, atol=0.1)


def test_the_order_of_the_series_and_the_chunks_do_not_matter():
    data = with_gaps(gd.simulate("hidden", family="gaussian", n_series=9, n_steps=200).data, 0.2, 0)
    model = gd.GLARP(family="gaussian", lags=2, penalty=0.02)
    fit, other = model.fit(data), model.fit(data[:, ::-1].chunk(time=37, series=4))
    assert fit._dataset.sizes["gap_factor"]
    np.testing.assert_allclose(other.coef[:, ::-1, ::-1], fit.coef, atol=1e-5)


def test_sparse_events_with_an_unobserved_stretch_and_kernels():
    counts = np.random.default_rng(0).poisson(0.01, (5000, 4)).astype(float)
    counts[1000:1200, 0] = np.nan
    fit = gd.GLARP(family="poisson", lags=8, kernels="exponential").fit(counts)
    assert fit._dataset["n_rows"].values.tolist() == [4792, 4992, 4992, 4992]
    np.testing.assert_allclose(fit.predict(counts).predicted_mean[1100], 0.01, rtol=0.5)


def test_a_constant_count_gets_a_narrow_band():
    data = pd.DataFrame({"a": np.random.default_rng(0).poisson(5, 100), "b": 7})
    band = gd.GLARP(family="negative_binomial").fit(data).forecast(1, (0.05, 0.95)).quantiles[:, 0, 1]
    assert band.values.tolist() == [3, 12]  # that of a Poisson count, the family's narrowest


@pytest.mark.slow
def test_every_observed_cell_of_a_real_record_is_forecast_better_than_by_its_last_value(real_data):
    data = air_quality(real_data)
    split = int(0.9 * len(data))
    errors = (gd.GLARP(family="gaussian", lags=2).fit(data[:split]).predict(data).predicted_mean - data)[
        split:
    ]
    assert errors.count() == data[split:].count()
    assert np.sqrt((errors**2).mean()) <= 21.0
