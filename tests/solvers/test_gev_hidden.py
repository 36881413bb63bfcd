import numpy as np
import pytest
from scipy import stats

from glarp_dask.solvers.gev.hidden_location import HiddenLocation, marginal_likelihood


@pytest.mark.parametrize("xi", [-0.3, 0.0, 0.4])
@pytest.mark.parametrize("spread", [0.05, 1.0, 8.0])
def test_distribution_and_derivatives_match_a_fine_grid(xi, spread):
    hidden = np.linspace(-9, 9, 6001)[:, None]
    weights = stats.norm.pdf(hidden) * 0.003
    x, gev = np.hypot(spread, 1) * np.array([-1.0, 0.2, 2.0]), stats.genextreme(-xi, spread * hidden)
    forecast = HiddenLocation(np.zeros(3), spread**2, 1.0, xi)
    assert forecast.cdf(x) == pytest.approx((weights * gev.cdf(x)).sum(axis=0), abs=3e-4)
    assert forecast.log_density(x) == pytest.approx(np.log((weights * gev.pdf(x)).sum(axis=0)), abs=3e-3)
    assert forecast.cdf(forecast.quantiles([0.01, 0.95]))[:, 0] == pytest.approx([0.01, 0.95], abs=1e-5)
    for censored in (False, True):
        found = marginal_likelihood(x, spread**2, 1.0, xi, censored)
        for name, step in {"slope": (-1, 0, 0), "by_log_scale": (0, 1, 0), "by_xi": (0, 0, 1)}.items():
            ends = [
                marginal_likelihood(x + a, spread**2, np.exp(b), xi + c, censored).log_likelihood
                for a, b, c in np.outer([0.003, -0.003], step)
            ]
            assert getattr(found, name) == pytest.approx((ends[0] - ends[1]) / 0.006, abs=0.02, rel=0.02)


def test_far_outliers_and_gaps_stay_finite():
    excess = np.array([-1e4, -50, 50, 1e4, np.nan])[:, None, None, None]
    found = marginal_likelihood(
        excess, np.array([1e-4, 1.0])[:, None, None], 0.01, np.array([-0.4, 0, 0.5])[:, None], [0, 1]
    )
    assert np.isfinite(found).all()
    assert not np.array(found)[:, -1].any()
