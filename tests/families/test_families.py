"""One suite for every family."""

import numpy as np
import pytest
from scipy import special, stats

from glarp_dask.families import FAMILIES

CASES = [
    ("gaussian", 1.7),
    ("poisson", 1.0),
    ("bernoulli", 1.0),
    ("binomial", 12.0),
    ("negative_binomial", 2.5),
    ("exponential", 1.0),
    ("com_poisson", 0.6),
    ("com_poisson", 3.0),
    ("gumbel", 0.8),
]
every_family = pytest.mark.parametrize(
    ("family", "dispersion"),
    [pytest.param(FAMILIES[name], value, id=f"{name}-{value}") for name, value in CASES],
)
ETAS = np.array([-2.0, -0.3, 0.0, 0.7, 2.2])


def com_poisson_by_brute_force(eta, nu, most=2000):
    counts = np.arange(most)
    return stats.rv_discrete(
        values=(counts, special.softmax(counts * eta - nu * special.gammaln(counts + 1)))
    )


def reference(name, eta, dispersion):
    return {
        "gaussian": lambda: stats.norm(eta, dispersion),
        "poisson": lambda: stats.poisson(np.exp(eta)),
        "bernoulli": lambda: stats.bernoulli(special.expit(eta)),
        "binomial": lambda: stats.binom(int(dispersion), special.expit(eta)),
        "negative_binomial": lambda: stats.nbinom(dispersion, dispersion / (dispersion + np.exp(eta))),
        "exponential": lambda: stats.expon(scale=np.exp(eta)),
        "com_poisson": lambda: com_poisson_by_brute_force(eta, dispersion),
        "gumbel": lambda: stats.gumbel_r(eta - np.euler_gamma * dispersion, dispersion),
    }[name]()


def test_the_suite_covers_every_family():
    assert {name for name, _ in CASES} == set(FAMILIES)


@every_family
def test_distribution_equals_scipy(family, dispersion):
    levels = np.array([0.001, 0.051, 0.37, 0.81, 0.9993])
    for eta in ETAS:
        peer = reference(family.name, eta, dispersion)
        x = peer.ppf(levels)
        np.testing.assert_allclose(family.quantile(levels, eta, dispersion), x, rtol=1e-10)
        np.testing.assert_allclose(family.cdf(x, eta, dispersion), peer.cdf(x), rtol=1e-10)
        log_density = peer.logpmf(x) if family.discrete else peer.logpdf(x)
        np.testing.assert_allclose(family.log_density(x, eta, dispersion), log_density, rtol=1e-10)
        assert family.mean(eta, dispersion) == pytest.approx(peer.mean(), rel=1e-10, abs=1e-14)
        assert family.variance(eta, dispersion) == pytest.approx(peer.var(), rel=1e-9)
        assert family.link(peer.mean(), dispersion) == pytest.approx(eta, abs=1e-9)
        assert family.cdf(-1e3, eta, dispersion) == 0


@every_family
def test_derivatives_equal_differences(family, dispersion):
    x = family.sample(np.random.default_rng(0), np.tile(ETAS, (20, 1)), dispersion)
    gradient, curvature = family.derivatives(x, ETAS, dispersion)

    def slope(function):
        return (function(x, ETAS + 1e-5, dispersion) - function(x, ETAS - 1e-5, dispersion)) / 2e-5

    np.testing.assert_allclose(slope(family.loss), gradient, atol=1e-7)
    np.testing.assert_allclose(slope(lambda *at: family.derivatives(*at)[0]), curvature, rtol=1e-6)


@every_family
def test_samples_follow_the_distribution(family, dispersion):
    x = family.sample(np.random.default_rng(1), np.full(40_000, 0.7), dispersion)
    assert x.dtype == float
    assert family.supports(x, dispersion).all()
    assert abs(x.mean() - family.mean(0.7, dispersion)) < 4 * x.std() / 200
    points = np.quantile(x, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(
        (x[:, None] <= points).mean(axis=0), family.cdf(points, 0.7, dispersion), atol=0.01
    )
    curvature = family.derivatives(x, 0.7, dispersion)[1]
    assert curvature.mean() == pytest.approx(family.fisher(0.7, dispersion), rel=0.02)


@every_family
def test_arguments_broadcast_and_nan_passes_through(family, dispersion):
    eta, column = np.array([0.1, np.nan, 1.0]), np.full((2, 1), dispersion)
    results = [method(eta, column) for method in (family.mean, family.link)]
    results += [method(0.0, eta, column) for method in (family.loss, family.log_density)]
    results += [family.cdf(0.0, eta, column), family.quantile(0.3, eta, column)]
    for result in results:
        np.testing.assert_array_equal(np.isnan(result), [[False, True, False]] * 2)
    assert family.sample(np.random.default_rng(0), np.zeros(3), column).shape == (2, 3)
    assert not family.supports(np.array([np.nan, np.inf]), dispersion).any()


@every_family
def test_the_cap_on_eta_can_be_sampled(family, dispersion):
    eta = np.full(100, min(family.max_eta, 1e6))
    assert np.isfinite(family.sample(np.random.default_rng(0), eta, dispersion)).all()
    assert np.isfinite(family.quantile(0.9, eta[0], dispersion))


@pytest.mark.parametrize(("name", "dispersion"), [case for case in CASES if FAMILIES[case[0]].has_dispersion])
def test_dispersion_is_recovered(name, dispersion):
    family, rng = FAMILIES[name], np.random.default_rng(2)
    eta = rng.normal(1, 0.5, (3, 6000))
    x = family.sample(rng, eta, dispersion)
    x[0, ::3] = x[2] = np.nan
    found = family.estimate_dispersion(x, eta)
    np.testing.assert_allclose(found, [dispersion, dispersion, 1], rtol=0.12)
    if name != "com_poisson":
        likelihood = family.log_density(x[1], eta[1], found[1] * np.array([[0.999], [1], [1.001]])).sum(
            axis=1
        )
        assert likelihood.argmax() == 1
    perfect = family.estimate_dispersion(np.array([[0.0] * 9, [1.0] * 9]), np.array([[0.0], [1.0]]))
    assert np.all((perfect > 0) & np.isfinite(perfect))


def test_com_poisson_dispersion_is_found_from_a_poisson_predictor():
    family, rng = FAMILIES["com_poisson"], np.random.default_rng(3)
    eta = rng.normal(1.6, 0.1, (1, 3000))
    x = family.sample(rng, eta, 0.4)
    assert family.estimate_dispersion(x, np.log(family.mean(eta, 0.4))) == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize(("eta", "nu"), [(5.25, 0.4), (2.84, 0.4), (2.86, 0.4), (12.5, 2.0), (0.1, 0.05)])
def test_com_poisson_with_a_distant_mode(eta, nu):
    family, counts = FAMILIES["com_poisson"], np.arange(600_000.0)
    exponents = counts * eta - nu * special.gammaln(counts + 1)
    shares = special.softmax(exponents)
    mean = shares @ counts
    assert family.loss(0, eta, nu) == pytest.approx(special.logsumexp(exponents), rel=1e-12)
    assert family.mean(eta, nu) == pytest.approx(mean, rel=1e-10)
    assert family.variance(eta, nu) == pytest.approx(shares @ (counts - mean) ** 2, rel=1e-8)
    points = np.searchsorted(shares.cumsum(), [0.02, 0.4, 0.97])
    np.testing.assert_array_equal(family.quantile(np.array([0.02, 0.4, 0.97]), eta, nu), points)
    np.testing.assert_allclose(family.cdf(points, eta, nu), shares.cumsum()[points], atol=1e-6)


def test_com_poisson_spans_poisson_to_bernoulli():
    for nu, name in ((1.0, "poisson"), (60.0, "bernoulli")):
        np.testing.assert_allclose(FAMILIES["com_poisson"].loss(1, ETAS, nu), FAMILIES[name].loss(1, ETAS, 1))


def test_compiled_exp_and_log_are_accurate_to_rounding():
    eta = np.concatenate([np.linspace(-700, 700, 20_001), [-np.inf, 710, np.inf]])
    poisson = FAMILIES["poisson"]
    np.testing.assert_allclose(poisson.derivatives(0, eta, 1)[1], poisson.mean(eta, 1), rtol=1e-15)
    np.testing.assert_allclose(
        FAMILIES["bernoulli"].loss(0, eta[:-3], 1), np.logaddexp(0, eta[:-3]), rtol=2e-15
    )


def test_support():
    x = np.array([-1, 0, 0.5, 1, 3, 4])
    assert FAMILIES["binomial"].supports(x, 3).tolist() == [False, True, False, True, True, False]
    assert FAMILIES["bernoulli"].supports(x, 3).tolist() == [False, True, False, True, False, False]
    assert FAMILIES["exponential"].supports(x, 1).tolist() == [False, True, True, True, True, True]
