import numpy as np
import pytest

from glarp_dask.families import FAMILIES
from glarp_dask.families.blurred import blurred


@pytest.mark.parametrize(
    ("name", "eta", "dispersion"),
    [
        ("gaussian", 1.0, 0.3),
        ("poisson", -1.0, 1.0),
        ("poisson", 7.0, 1.0),
        ("binomial", 0.5, 20.0),
        ("negative_binomial", 2.0, 3.0),
        ("com_poisson", 1.0, 0.8),
        ("exponential", 0.0, 1.0),
        ("gumbel", 5.0, 0.1),
    ],
)
def test_agrees_with_sampling(name, eta, dispersion):
    family, rng, levels = FAMILIES[name], np.random.default_rng(0), [0.05, 0.5, 0.95]
    draws = family.sample(rng, eta + 0.5 * rng.standard_normal(100_000), dispersion)
    forecast = blurred(
        family, np.array([[eta, np.nan]]), np.array(0.25), np.array(dispersion), np.array(30.0)
    )
    assert forecast.mean()[0, 0] == pytest.approx(draws.mean(), rel=0.02)
    assert np.isnan(forecast.quantiles(levels)[:, 0, 1]).all()
    for level, value in zip(levels, forecast.quantiles(levels)[:, 0, 0], strict=True):
        assert np.mean(draws < value) - 0.005 < level < np.mean(draws <= value) + 0.005
        x, width = np.full((1, 2), value), 1.0 if family.discrete else 1e-5
        assert forecast.cdf(x)[0, 0] == pytest.approx(np.mean(draws <= value), abs=0.005)
        density = (forecast.cdf(x) - forecast.cdf(x - width))[0, 0] / width
        assert np.exp(forecast.log_density(x)[0, 0]) == pytest.approx(density, rel=1e-3)
