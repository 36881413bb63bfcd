import itertools

import numpy as np
import pytest
from scipy import special, stats

import glarp_dask as gd

LOOP = np.array([[0, 1.0], [1, 0]])


def given(coef, family, intercept=0.0, **options):
    return gd.GLARP.from_coefficients(coef, intercept, family=family, **options)


@pytest.mark.parametrize(
    ("network", "stable", "proven"),
    [
        (given(0.9 * LOOP, "gaussian"), True, True),
        (given(-1.1 * LOOP, "gaussian"), False, True),
        (given(9 * LOOP, "bernoulli"), True, True),
        (given(3 * LOOP, "poisson", transform="clip"), True, True),
        (given(-3 * LOOP, "poisson", transform="identity"), True, True),
        (given(0.9 * LOOP, "poisson"), True, True),
        (given(1.3 * LOOP, "poisson"), False, False),
        (given(1.1 * LOOP, "poisson", -6.0), True, False),
        (given(0.5 * LOOP, "poisson", transform="identity"), False, False),
    ],
)
def test_verdicts(network, stable, proven):
    found = network.stability()
    assert (found.stable, found.proven) == (stable, proven)
    assert str(found).startswith("Stable" if stable else "Unstable")


def test_the_radius_is_the_largest_root():
    found = given([[[0.5]], [[0.3]]], "gaussian").stability()
    assert found.spectral_radius == pytest.approx(np.abs(np.roots([1, -0.5, -0.3])).max())


def test_the_low_rank_part_counts():
    values = given(np.full((8, 8), 0.1), "gaussian").simulate(2000)
    fit = gd.LowRankGLARP(family="gaussian", penalty=1.0, rank_penalty=0.2).fit(values)
    assert fit.edges().empty
    assert fit.stability().spectral_radius == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_the_stationary_distribution_and_mixing_bound_hold_for_the_transition_matrix(family):
    coef, intercept = np.array([[-0.2, -0.7], [-0.7, 0.0]]), np.array([0.1, -0.4])
    network = given(coef, family, intercept, transform="identity")
    chances = network.stationary_distribution()
    states = np.array(chances.index.tolist())
    eta = (intercept + states @ coef.T)[:, None]
    each = stats.poisson(np.exp(eta)) if family == "poisson" else stats.bernoulli(special.expit(eta))
    transition = each.pmf(states).prod(axis=2)
    np.testing.assert_allclose(chances.to_numpy() @ transition, chances, atol=1e-8)
    partition = np.exp(0.1) if family == "poisson" else np.logaddexp(0, 0.1)
    steps = next(t for t in itertools.count() if (1 - np.exp(-4 * partition)) ** t <= 0.01)
    assert np.ceil(10 ** network.stability().log10_mixing_steps) == steps
    assert np.abs(np.linalg.matrix_power(transition, steps) - chances.to_numpy()).sum(axis=1).max() < 0.02


def test_networks_outside_the_lemma_are_refused():
    lopsided = given([[0, -1], [0, 0]], "bernoulli")
    assert lopsided.stability().log10_mixing_steps is None
    with pytest.raises(gd.InputError, match="symmetric"):
        lopsided.stationary_distribution()
    with pytest.raises(gd.InputError, match="too many"):
        given(-np.eye(30), "bernoulli").stationary_distribution()
