import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import glarp_dask as gd
from glarp_dask.evaluate import scores


def test_positive_xi_is_the_heavy_tail():
    assert gd.GEV.from_parameters(20, 10, 0.25).return_level(100).item() == pytest.approx(106.33, abs=0.005)
    draws = stats.genextreme.rvs(-0.25, 20, 10, size=(20_000, 1), random_state=0)
    fit = gd.GEV().fit(draws)
    assert fit.xi.item() == pytest.approx(0.25, abs=0.02)
    assert fit.return_level(100).item() == pytest.approx(106.33, rel=0.04)
    assert gd.SparseGEV(lags=1).fit(draws[:3000]).xi.item() > 0.15


def test_likelihood_and_forecasts_match_scipy():
    data = gd.simulate("gev", n_series=12, n_steps=60).data
    fit = gd.GEV().fit(data)
    ours = stats.genextreme(-fit.xi.values, fit.location.values, fit.scale.values)
    assert fit.log_likelihood.values == pytest.approx(ours.logpdf(data.values).sum(axis=0))
    theirs = np.array([stats.genextreme.logpdf(x, *stats.genextreme.fit(x)).sum() for x in data.values.T])
    assert (fit.log_likelihood.values > theirs - 1e-8).all()
    ahead = fit.forecast(2, [0.9], exceed=[30]).isel(time=1)
    assert ahead.predicted_mean.values == pytest.approx(ours.mean())
    assert ahead.quantiles.values[0] == pytest.approx(ours.ppf(0.9))
    assert ahead.exceedance.values[0] == pytest.approx(ours.sf(30))
    gumbel = gd.GEV(xi=0).fit(data[:, :1])
    assert (gumbel.location.item(), gumbel.scale.item()) == pytest.approx(
        stats.gumbel_r.fit(data[:, 0]), 1e-5
    )


@pytest.mark.parametrize("blocks", [20, 100])
def test_interval_ends_are_where_the_profile_likelihood_has_fallen(blocks):
    x = stats.genextreme.rvs(-0.1, 20, 3, size=60, random_state=1)
    fit = gd.GEV().fit(x[:, None])

    def loss(point, level):
        scale, shape = np.exp(point[0]), point[1]
        location = level - stats.genextreme.ppf(1 - 1 / blocks, shape, scale=scale)
        return min(-stats.genextreme.logpdf(x, shape, location, scale).sum(), 1e9)

    for end in fit.return_interval(blocks).values():
        least = optimize.minimize(loss, [1.3, -0.1], args=(end.item(),), method="Nelder-Mead").fun
        assert least + fit.log_likelihood.item() == pytest.approx(1.92, abs=0.06)


@given(st.floats(-8, 8), st.floats(-1e3, 1e3))
def test_units_do_not_matter(power, offset):
    data, factor = gd.simulate("gev", n_series=5, n_steps=40).data, 10**power
    fit, moved = gd.GEV().fit(data), gd.GEV().fit((data + offset) * factor)
    assert moved.xi.values == pytest.approx(fit.xi.values, abs=1e-5)
    assert moved.return_level(50).values / factor - offset == pytest.approx(fit.return_level(50).values, 1e-4)


def test_peaks_agree_with_a_pareto_fit_of_the_excesses():
    x = stats.genextreme.rvs(-0.15, 20, 3, size=4000, random_state=0)
    days = xr.date_range("2000-01-01", periods=len(x))
    peaks = xr.DataArray(np.maximum(x, 30)[:, None], {"time": days, "series": ["a"]})
    fit = gd.GEV().fit(peaks.assign_coords(threshold=("series", [30.0])))
    xi, _, scale = stats.genpareto.fit(x[x > 30] - 30, floc=0)
    assert fit.xi.item() == pytest.approx(xi, abs=1e-3)
    century = 30 + stats.genpareto.isf(1 / (36_524.25 * (x > 30).mean()), xi, scale=scale)
    assert fit._dataset["return_level_100"].item() == pytest.approx(century, rel=2e-3)
    assert "100-year level" in repr(fit)
    assert fit.forecast(1).predicted_mean.item() == pytest.approx(peaks.mean().item(), abs=0.02)


def test_bands_and_intervals_cover():
    data, truth = gd.simulate("gev", n_series=600, n_steps=160)
    fit = gd.GEV().fit(data[:80])
    forecast, observed = fit._predictive(data[80:])
    assert 0.87 < scores.coverage(forecast, observed.values) < 0.93
    interval, level = fit.return_interval([10, 100]), truth.return_level([10, 100])
    assert 0.92 < ((interval.lower < level) & (level < interval.upper)).mean() < 0.97


def test_bad_series_are_marked_and_the_rest_fitted():
    values = gd.simulate("gev", n_series=5, n_steps=40).data.values.copy()
    values[:, 1], values[:, 2], values[3:, 3], values[::3, 4] = 7, np.nan, np.nan, np.nan
    with pytest.warns(gd.DataWarning):
        fit = gd.GEV().fit(values)
    assert list(fit.status.values) == ["converged", "constant", "missing", "too few values", "converged"]
    assert fit.xi[4] == pytest.approx(gd.GEV().fit(values[np.isfinite(values[:, 4]), 4:]).xi.item())
    with pytest.raises(gd.InputError, match="above 1"):
        fit.return_level(1)
    with pytest.raises(gd.InputError, match="No series"):
        gd.GEV().fit(values[:3])


def test_a_degenerate_fit_gives_no_return_level(real_data):
    with pytest.warns(gd.DataWarning, match="'Arcen'"):
        fit = gd.GEV().fit(gd.read(real_data / "knmi_annual_max_gusts/gusts.csv"))
    assert fit.return_level(100).count() == 34
    assert fit.return_level(100).sel(series="Arcen").isnull()


def test_the_summary_leaves_out_series_that_did_not_converge():
    sound = np.random.default_rng(0).gumbel(size=(60, 2))
    capped = np.minimum(sound[:, 0], 0) + 1000
    with pytest.warns(gd.DataWarning, match="no maximum"):
        fit = gd.GEV().fit(np.c_[sound, capped])
    assert fit.location[2] > 900
    assert repr(fit).splitlines()[-5:] == repr(gd.GEV().fit(sound)).splitlines()[-5:]
