"""The copula and entropy networks on records with gaps, and the copula on collinear ones."""

import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.evaluate import scores

both = pytest.mark.parametrize("name", ["CopulaGranger", "TransferEntropy"])


def chain(n_steps, blank=0.0):
    """Four series, each of which drives the next."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n_steps, 4))
    for t in range(1, n_steps):
        values[t] += 0.5 * values[t - 1] + 0.7 * np.r_[0, values[t - 1, :-1]]
    return np.where(rng.random(values.shape) < blank, np.nan, values)


@both
def test_edges_are_found_and_bands_hold(name):
    data = chain(1600, blank=0.2)
    fit = getattr(gd, name)(lags=1).fit(data[:600])
    assert scores.edge_auc(fit.scores(), np.eye(4, k=-1)) == 1
    tested = fit.edges(fdr=0.05).query("source != target")
    assert set(zip(tested.source, tested.target, strict=True)) == {(0, 1), (1, 2), (2, 3)}
    forecast, observed = fit._predictive(data[600:])
    assert np.isfinite(forecast.mean()[1:]).all()
    assert 0.87 < scores.coverage(forecast, observed.values) < 0.93


@both
def test_a_gap_widens_the_next_band_and_changes_nothing_before_it(name):
    data = chain(300)
    fit, gappy = getattr(gd, name)(lags=1).fit(data), data.copy()
    gappy[-6:-1, :2] = np.nan
    whole, holed = (fit.predict(each, (0.05, 0.95))["quantiles"] for each in (data, gappy))
    assert holed[:, :-5].equals(whole[:, :-5])
    width = holed.diff("quantile")[0, -1, 1]
    assert width > 1.2 * whole.diff("quantile")[0, -1, 1]
    ahead = fit.forecast(1, (0.05, 0.95), history=gappy[:-1])["quantiles"]
    assert ahead.diff("quantile")[0, 0, 1] == pytest.approx(width.item(), rel=0.1)


@both
def test_a_closed_station_gets_the_band_of_its_climate(name):
    data = chain(600)[:, :2]
    data[300:, 0] = data[:300, 1] = np.nan
    fit = getattr(gd, name)().fit(data)
    band = fit.forecast(1, (0.05, 0.95))["quantiles"].values[:, 0, 0]
    assert band == pytest.approx(np.nanquantile(data[:, 0], (0.05, 0.95)), abs=0.5)
    assert fit.edges(fdr=0.1).query("source != target").empty


def test_filling_a_closed_station_with_its_last_value_is_warned_of():
    data = chain(200)
    data[100:, 0] = data[50:53, 1] = np.nan
    with pytest.warns(gd.DataWarning, match="repeats old values of '0' through long gaps"):
        gd.GLARP(family="gaussian", penalty=0.1, prepare=["fill"]).fit(data)


@pytest.mark.slow
def test_the_copula_takes_more_lags_than_rows():
    assert np.isfinite(gd.CopulaGranger(lags=90).fit(chain(120)).forecast(2)["predicted_mean"]).all()


def test_the_copula_takes_nearly_collinear_series():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((150, 1)).cumsum(axis=0) + rng.normal(0, 1e-3, (150, 12))
    assert np.isfinite(gd.CopulaGranger().fit(data).forecast(2)["predicted_mean"]).all()
    with pytest.raises(gd.InputError, match="nearly collinear"):
        gd.CopulaGranger(penalty=1e-6).fit(data)
