import numpy as np
import pytest
from scipy import stats

import glarp_dask as gd
from glarp_dask.evaluate import scores


@pytest.mark.parametrize("marginals", ["gev", "rank"])
def test_it_recovers_a_gaussian_var_behind_gev_marginals(marginals):
    weights = np.array([[0.6, 0, 0], [0.6, 0, 0], [0, -0.6, 0]])
    hidden = gd.GLARP.from_coefficients(weights, family="gaussian", dispersion=0.8).simulate(3000).values
    marginal = stats.genextreme(-0.2, 20, 5)
    data = marginal.ppf(stats.norm.cdf(hidden))
    fit = gd.CopulaGranger(lags=1, marginals=marginals).fit(data[:2000])
    assert fit.coef.values[0] == pytest.approx(weights, abs=0.06)
    exact = marginal.ppf(stats.norm.cdf(weights @ hidden[1999] + 0.8 * stats.norm.ppf(0.9)))
    ahead = fit.forecast(20, [0.9]).quantiles.values[0]
    assert ahead[0] == pytest.approx(exact, rel=0.06)
    assert ahead[-1] == pytest.approx(marginal.ppf(0.9), rel=0.06)
    forecast, observed = fit._predictive(data[2000:])
    u = hidden[2001:]
    density = stats.norm.logpdf(u, hidden[2000:-1] @ weights.T, 0.8) - stats.norm.logpdf(u)
    exact_score = -(density + marginal.logpdf(data[2001:])).mean()
    assert scores.log_score(forecast, observed.values) == pytest.approx(exact_score, abs=0.06)


def test_ranks_with_many_ties_give_calibrated_bands():
    rain = np.maximum(gd.simulate("sparse-gev", n_series=4, n_steps=1200).data - 0.4, 0)
    forecast, observed = gd.CopulaGranger(marginals="rank").fit(rain[:600])._predictive(rain[600:])
    assert 0.87 < scores.coverage(forecast, observed.values) < 0.93
    assert forecast.quantiles([0.001])[0, 2:].min() == 0
