"""The pieces of `Auto`, each against something independent."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.evaluate.auto.average import Average, average, surprises
from glarp_dask.evaluate.auto.calibration import Calibration, Scale, calibrate, distribution, signs
from glarp_dask.evaluate.auto.counts import TailedCounts
from glarp_dask.evaluate.auto.leads import later_values
from glarp_dask.evaluate.auto.members import pack, unpack
from glarp_dask.evaluate.auto.moments import Moments, moments_of
from glarp_dask.evaluate.auto.seasons import seasonal_amplitudes, seasonal_basis
from glarp_dask.evaluate.auto.smoothing import SharedSmoothing
from glarp_dask.evaluate.auto.weights import stacking_weights
from glarp_dask.evaluate.scores import coverage
from glarp_dask.families import FAMILIES
from glarp_dask.families.blurred import blurred

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
YEAR = (("year", 12.0),)


def monthly(values):
    return as_series(pd.DataFrame(values, pd.date_range("2000", periods=len(values), freq="MS")))


@pytest.mark.parametrize(("mean", "size"), [(0.02, 0.5), (3, 2), (40, 1e5), (800, 30), (200, 1)])
def test_tailed_counts_agree_with_sums_over_their_probabilities(mean, size):
    family, counts, eta = TailedCounts(1.5, 0.8), np.arange(200_000.0), np.log(mean)
    chances = np.exp(family.log_density(counts, eta, size))
    assert chances.sum() == pytest.approx(1) and chances @ counts == pytest.approx(mean)
    assert chances @ (counts - mean) ** 2 == pytest.approx(family.variance(eta, size))
    observed, upto = np.array([0, 1, np.ceil(mean), np.ceil(3 * mean)]), chances.cumsum()
    np.testing.assert_allclose(family.cdf(observed, eta, size), upto[observed.astype(int)], atol=1e-8)
    expected = ((upto - (observed[:, None] <= counts)) ** 2).sum(axis=1)
    found = family.crps(observed, np.full(4, eta), np.full(4, size))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-5)
    draws = family.sample(np.random.default_rng(0), np.full(20_000, eta), size)
    assert (draws <= np.ceil(mean)).mean() == pytest.approx(upto[int(np.ceil(mean))], abs=0.01)


def test_without_tail_or_skew_they_are_negative_binomial():
    counts = np.arange(30)
    np.testing.assert_allclose(TailedCounts().cdf(counts, np.log(6), 2), stats.nbinom.cdf(counts, 2, 0.25))


def test_the_moments_of_a_blurred_count_are_near_those_of_a_lognormal_mixture():
    cell = np.ones((1, 1))
    mean, variance = moments_of(blurred(FAMILIES["poisson"], 3 * cell, 0.04 * cell, cell, 30 * cell))
    rate = stats.lognorm(0.2, scale=np.exp(3))
    assert (mean.item(), variance.item()) == pytest.approx((rate.mean(), rate.mean() + rate.var()), rel=0.03)


def test_weights_are_those_of_constrained_least_squares_where_the_data_are_ample():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(3, 400, 50)) * np.array([1, 2, 1])[:, None, None]
    errors[2] += 2 * errors[0]
    best = optimize.minimize(
        lambda w: (np.tensordot(w, errors, 1) ** 2).mean(),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    np.testing.assert_allclose(stacking_weights(errors, np.ones((400, 50))), best.x, atol=0.005)
    np.testing.assert_allclose(stacking_weights(errors[[0, 0]], np.ones((400, 50))), 0.5, atol=1e-3)


def test_members_stand_in_for_those_without_a_forecast():
    means = np.array([[1, np.nan, np.nan, np.nan], [3, 3, np.nan, np.nan], [9, 9, 9, np.nan]])
    found = average(Moments(means, 1 + 0 * means), np.array([[0.5], [0.5], [0]]), counts=False)
    np.testing.assert_array_equal(found.mean, [2, 3, 9, np.nan])


@pytest.mark.parametrize("family", ["counts", "real"])
def test_calibration_mends_bands_that_are_too_narrow_and_follows_a_noisy_spell(family):
    rng, counts = np.random.default_rng(0), family == "counts"
    spread = np.repeat(rng.choice([0.2, 0.5], 30), 40)[:, None] * np.ones(8)
    observed = (
        rng.poisson(rng.gamma(spread**-2, 100 * spread**2)) if counts else rng.normal(100, 100 * spread)
    )
    forecast = Average(100 + 0 * spread, (0.02 if counts else 200) + 0 * spread, 0 * spread)
    scale = Scale(family, np.full(8, 100.0))
    after = surprises(forecast, observed, np.arange(len(spread)) == 0, counts)
    found, neutral = signs(forecast, np.roll(after, 1, axis=1), scale), Calibration.neutral(scale)
    early = Average(*(each[:600, None] for each in forecast))
    learnt = calibrate(early, found[:600, None], observed[:600, None], scale, neutral, with_shape=True)
    before, later = (
        coverage(distribution(forecast, found, each, scale), observed, axis=())[600:]
        for each in (neutral, learnt)
    )
    assert before.mean() < 0.7
    assert [later[spread[600:] == each].mean() for each in (0.2, 0.5)] == pytest.approx([0.9, 0.9], abs=0.05)


def test_no_later_value_comes_from_another_segment():
    found = later_values(
        np.arange(5.0)[:, None], np.array([0, 1, 2, 0, 1]), np.array([1, 3]), np.array([1, 2])
    )
    np.testing.assert_array_equal(found[..., 0], [[2, np.nan], [4, np.nan]])


def test_short_series_borrow_their_season_and_working_days_from_the_panel():
    rng, months = np.random.default_rng(0), pd.period_range("2000", periods=48, freq="M")
    days = np.array(
        [len(pd.bdate_range(each.start_time, each.end_time)) - 5 / 7 * each.day for each in months]
    )
    truth = (np.tile(rng.normal(size=12), 4) + 0.5 * days)[:, None]
    data = monthly(truth + rng.normal(0, 2, (48, 200)))
    pattern = (
        seasonal_basis(YEAR, data.indexes["time"], data) @ seasonal_amplitudes(data.values, YEAR, data)
    ).real
    # A series' own monthly means would be off by 2 / √4.
    assert (pattern - truth).std() < 0.25


def test_a_season_that_is_not_there_is_shrunk_away():
    data = monthly(np.random.default_rng(0).normal(size=(48, 50)))
    assert np.abs(seasonal_amplitudes(data.values, YEAR, data)).mean() < 0.05  # unshrunk, it is 0.26


def test_smoothing_learns_the_mean_and_variance_of_an_autoregression_at_each_lead():
    values = np.random.default_rng(0).normal(size=(1500, 8))
    for step in range(1, len(values)):
        values[step] += 0.7 * values[step - 1]
    values[-1] = 3
    forecast = SharedSmoothing().fit(values).forecast(8, [stats.norm.cdf(1)]).mean("series")
    leads = np.arange(1, 9)
    np.testing.assert_allclose(forecast["predicted_mean"], 3 * 0.7**leads, atol=0.3)
    spread = forecast["quantiles"][0] - forecast["predicted_mean"]
    np.testing.assert_allclose(spread, np.sqrt((1 - 0.49**leads) / 0.51), rtol=0.06)


def test_smoothing_widens_like_a_random_walk_past_its_leads_and_across_a_gap():
    walks = np.random.default_rng(0).normal(size=(100, 200)).cumsum(axis=0)
    walks[-8:, 0] = np.nan
    forecast = SharedSmoothing().fit(walks).forecast(100, [stats.norm.cdf(1)])
    spread = (forecast["quantiles"][0] - forecast["predicted_mean"]).values
    assert np.median(spread[[0, 99]], axis=1) == pytest.approx([1, 10], rel=0.2)
    assert spread[0, 0] == pytest.approx(3, rel=0.25)


def test_packed_members_come_back_as_they_were():
    data = monthly(np.random.default_rng(0).poisson(9, (60, 3))).assign_coords(x=("series", [1, 2, 3]))
    models = {
        "a": gd.ARIMA(order=(1, 0, 0), prepare="log1p"),
        "b": SharedSmoothing(counts=True, seasons=YEAR),
    }
    fits = {name: model.fit(data) for name, model in models.items()}
    opened = unpack(pack(fits).assign_coords(data["series"].coords).assign_attrs(data=data.attrs))
    for name, fit in fits.items():
        assert opened[name].model == fit.model
        xr.testing.assert_identical(opened[name]._dataset, fit._dataset)
