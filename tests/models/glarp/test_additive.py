"""Counts whose mean is a sum of parts that are never negative."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.evaluate import scores

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")]

WEIGHTS = np.array([[0.4, 0, 0, 0], [0.5, 0.2, 0, 0], [0, 0.6, 0, 0], [0, 0, 0, 0]])


def contagion(levels, n_steps, family="poisson", seed=0):
    known = gd.GLARP.from_coefficients(WEIGHTS, levels, dispersion=3, family=family, link="additive")
    return known.simulate(n_steps, seed=seed)


@pytest.mark.parametrize("levels", [[1, 0.5, 0.5, 2], [0.02, 0.01, 0.01, 0.05], [20, 0, 0, 5]])
@pytest.mark.parametrize("penalty", [0.0, 0.01])
def test_the_objective_is_that_of_a_convex_solver(levels, penalty):
    x = contagion(levels, 500).values
    fit = gd.GLARP(family="poisson", link="additive", penalty=penalty).fit(x)
    assert (fit.status == "converged").all()
    assert min(fit.coef.min(), fit.intercept.min()) >= 0
    for target in range(4):
        weights, level = cp.Variable(4, nonneg=True), cp.Variable(nonneg=True)
        mean, events = level + x[:-1] @ weights, np.flatnonzero(x[1:, target])
        loss = (cp.sum(mean) - x[1:, target][events] @ cp.log(mean[events])) / 499
        best = cp.Problem(cp.Minimize(loss + penalty * cp.sum(weights))).solve()
        assert fit.objective[target] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_weights_are_the_events_that_each_event_causes(family):
    data = contagion([1, 0.5, 0.5, 2], 4000, family)
    fit = gd.GLARP(family=family, link="additive").fit(data)
    np.testing.assert_allclose(fit.coef[0], WEIGHTS, atol=0.06)
    assert scores.edge_auc(fit.scores(), WEIGHTS) == 1
    edges = fit.edges(fdr=0.01)
    assert set(zip(edges["target"], edges["source"], strict=True)) == set(
        zip(*WEIGHTS.nonzero(), strict=True)
    )
    assert fit.stability().spectral_radius == pytest.approx(0.4, abs=0.06)
    if family == "negative_binomial":
        np.testing.assert_allclose(fit.dispersion, 3, rtol=0.25)


def test_a_forecast_is_split_into_its_parts():
    fit = gd.GLARP.from_coefficients(WEIGHTS, 2, family="poisson", link="additive")
    history = np.array([[0, 0, 0, 0], [10, 5, 1, 0], [0, 0, 0, 0]])
    for found in (fit.forecast(1, history=history[:2]), fit.predict(history)):
        assert list(found["part"].values) == ["level", "own past", "others"]
        np.testing.assert_allclose(found.parts[:, -1, 1], [2, 1, 5])
    ahead = fit.forecast(3, history=history[:2], paths=20_000)
    np.testing.assert_allclose(ahead.parts.sum("part"), ahead.predicted_mean)
    np.testing.assert_allclose(ahead.parts[:, 1, 1], [2, 0.2 * 8, 0.5 * 6], rtol=0.02)


@pytest.mark.parametrize("pool", [False, True])
def test_seasons_and_exposure_multiply_the_level(pool):
    rng, counts = np.random.default_rng(0), np.zeros((3000, 4))
    exposure = pd.DataFrame(rng.uniform(1, 3, (3000, 4)))
    level = exposure.to_numpy() * np.exp(np.cos(2 * np.pi * np.arange(3000) / 20))[:, None]
    for t in range(1, 3000):
        counts[t] = rng.poisson(level[t] + WEIGHTS @ counts[t - 1])
    model = gd.GLARP(
        family="poisson", link="additive", seasonal=20, harmonics=1, exposure=exposure, pool=pool
    )
    fit = model.fit(counts)
    assert (fit.status == "converged").all()
    np.testing.assert_allclose(fit.intercept, 1, atol=0.25)
    np.testing.assert_allclose(fit.input_coef[:, 0], 1, atol=0.2)
    np.testing.assert_allclose(fit.coef.values[0, [1, 2], [0, 1]], [0.5, 0.6], atol=0.1)
    assert fit.predict(counts).parts.min() >= 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (gd.GLARP, {"family": "gaussian"}, "poisson or the negative_binomial"),
        (gd.GLARP, {"family": "poisson", "bounds": (-1, 1)}, "no negative weights"),
        (gd.HiddenGLARP, {"family": "poisson"}, "only GLARP"),
    ],
)
def test_what_cannot_be_additive_is_named(model, options, message):
    with pytest.raises(gd.InputError, match=message):
        model(link="additive", **options)
