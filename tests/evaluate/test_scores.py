import numpy as np
import pytest
import xarray as xr
from scipy import stats
from sklearn import metrics

from glarp_dask import InputError
from glarp_dask.evaluate import scores
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive


def drawn(family, level=0.0):
    rng = np.random.default_rng(0)
    eta = level + 0.5 * rng.standard_normal((1000, 4))
    return Conditional(FAMILIES[family], eta, np.ones(4)), FAMILIES[family].sample(rng, eta, 1.0)


def test_point_and_quantile_scores_match_scikit_learn_and_skip_nan():
    forecast, x = drawn("poisson", 1.0)
    forecast.eta[0], x[5, 2] = np.nan, np.nan
    used = ~np.isnan(forecast.eta + x)
    mean, upper = forecast.mean()[used], forecast.quantiles([0.95])[0][used]
    assert scores.rmse(forecast, x) == pytest.approx(metrics.root_mean_squared_error(x[used], mean))
    pinball = metrics.mean_pinball_loss(x[used], upper, alpha=0.95)
    assert scores.quantile_loss(forecast, x) == pytest.approx(pinball)
    assert scores.log_score(forecast, x) == pytest.approx(-stats.poisson.logpmf(x[used], mean).mean())
    assert np.isnan(scores.rmse(forecast, x, axis=1)[0])
    assert np.array_equal(np.isnan(scores.coverage(forecast, x, axis=())), ~used)


def test_crps_matches_the_gaussian_closed_form_and_the_sum_for_counts():
    forecast, x = drawn("gaussian")
    z = x - forecast.eta
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert scores.crps(forecast, x, axis=()) == pytest.approx(exact, abs=2e-3)
    forecast, x = drawn("poisson")
    counts = np.arange(40)[:, None, None]
    exact = ((stats.poisson.cdf(counts, forecast.mean()) - (x <= counts)) ** 2).sum(axis=0)
    assert scores.crps(forecast, x) == pytest.approx(exact.mean(), rel=2e-3)


@pytest.mark.parametrize(("family", "level"), [("gaussian", 0), ("poisson", -2), ("bernoulli", 0)])
def test_true_forecasts_cover_their_band_and_false_ones_do_not(family, level):
    forecast, x = drawn(family, level)
    assert scores.coverage(forecast, x) == pytest.approx(0.9, abs=0.015)
    assert stats.kstest(scores.pit(forecast, x).ravel(), "uniform").pvalue > 0.01
    assert scores.coverage(Conditional(forecast.family, forecast.eta + 3, np.ones(4)), x) < 0.7


def test_graph_scores_match_scikit_learn_with_ties_lags_and_labels():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2, 12, 12)) * (rng.random((2, 12, 12)) < 0.15)
    evidence = np.round(np.abs(truth).sum(axis=0) + rng.normal(size=(12, 12)))
    apart = ~np.eye(12, dtype=bool)
    pairs = truth.any(axis=0)[apart], evidence[apart]
    assert scores.edge_auc(evidence, truth) == pytest.approx(metrics.roc_auc_score(*pairs))
    curve = scores.precision_recall(evidence, truth)
    assert curve.average_precision == pytest.approx(metrics.average_precision_score(*pairs))
    names = {"target": list("abcdefghijkl"), "source": list("abcdefghijkl")}
    shuffled = xr.DataArray(evidence, names).isel(target=rng.permutation(12)).T
    labelled = xr.DataArray(truth, names, ("lag", "target", "source"))
    assert scores.edge_auc(shuffled, labelled) == pytest.approx(metrics.roc_auc_score(*pairs))
    with pytest.raises(InputError, match="needs both"):
        scores.edge_auc(evidence, np.eye(12))


@pytest.mark.parametrize("size", [0.01, 0.3, 1, 7, 1e5, np.inf])
@pytest.mark.parametrize("mean", [1e-4, 0.5, 20, 900])
def test_the_crps_of_counts_equals_its_defining_sum(mean, size):
    peer = stats.poisson(mean) if np.isinf(size) else stats.nbinom(size, size / (size + mean))
    x = np.array([[0, 1, np.ceil(mean), 3 * np.ceil(mean), np.nan]])
    family = FAMILIES["poisson" if np.isinf(size) else "negative_binomial"]
    forecast = Conditional(family, np.full(x.shape, np.log(mean)), np.array(min(size, 1e5)))
    counts = np.arange(peer.ppf(1 - 1e-6) + 3 * mean + 10)[:, None]
    exact = ((peer.cdf(counts) - (x <= counts)) ** 2).sum(axis=0)
    found = scores.crps(forecast, x, axis=())[0]
    assert found[:-1] == pytest.approx(exact[:-1], rel=1e-5, abs=1e-9)
    assert np.isnan(found[-1])


@pytest.mark.parametrize(("family", "level"), [("gaussian", 0), ("poisson", 0), ("negative_binomial", 5)])
def test_the_crps_from_quantiles_is_near_the_closed_form(family, level):
    forecast, x = drawn(family, level)
    disguised = Predictive.last(forecast, 100)
    assert scores.crps(disguised, x[-100:]) == pytest.approx(
        scores.crps(forecast.last(100), x[-100:]), rel=2e-3
    )


def test_the_weighted_quantile_loss_matches_scikit_learn():
    forecast, x = drawn("gaussian")
    x[0], x[:, 3] = np.nan, 0
    used = ~np.isnan(x)
    losses = [
        metrics.mean_pinball_loss(x[used], stats.norm.ppf(level, forecast.eta[used]), alpha=level)
        for level in np.arange(1, 10) / 10
    ]
    expected = 2 * np.mean(losses) / np.abs(x[used]).mean()
    assert scores.weighted_quantile_loss(forecast, x) == pytest.approx(expected)
    assert np.isnan(scores.weighted_quantile_loss(forecast, x, axis=0)).tolist() == [False] * 3 + [True]
