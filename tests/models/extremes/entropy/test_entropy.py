from itertools import permutations, product

import numpy as np
import pytest
from scipy import linalg, special

import glarp_dask as gd
from glarp_dask.evaluate import scores
from glarp_dask.solvers.edges.mutual_information import by_counts


def test_transfer_entropy_matches_its_closed_form_on_a_gaussian_var():
    weights = np.array([[0.6, 0.0], [0.5, 0.4]])
    data = gd.GLARP.from_coefficients(weights, family="gaussian").simulate(3000)
    c = linalg.solve_discrete_lyapunov(weights, np.eye(2))
    exact = np.log1p(0.5**2 * (c[0, 0] - c[0, 1] ** 2 / c[1, 1])) / 2
    fit = gd.TransferEntropy(lags=1, max_rows=3000).fit(data)
    assert fit.scores().values[[1, 0], [0, 1]] == pytest.approx([exact, 0], abs=0.02)
    assert fit.coef.values[0] == pytest.approx(weights, abs=0.05)


def test_the_discrete_estimator_matches_a_noisy_channel():
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=5000)
    received = np.roll(sent, 1) ^ (rng.random(5000) < 0.1)
    fit = gd.TransferEntropy(lags=1, estimator="discrete").fit(np.c_[sent, received])
    exact = np.log(2) - special.entr([0.1, 0.9]).sum()
    assert fit.scores().values[[1, 0], [0, 1]] == pytest.approx([exact, 0], abs=0.02)


def test_the_discrete_estimator_averages_zero_over_all_shuffles_within_strata():
    given, response = np.array([[0, 0, 0, 0, 0, 1, 1, 1]]), np.array([0, 0, 1, 1, 1, 2, 2, 0])
    shuffles = product(permutations([0, 0, 0, 1, 1]), permutations([0, 2, 2]))
    found = by_counts(np.array([[[*one, *other]] for one, other in shuffles]), response, given)
    assert found.max() > 0.3
    assert found.mean() == pytest.approx(0, abs=1e-12)


def test_discrete_scores_rank_chosen_sources_above_the_rest():
    """A chosen source is measured given one variable fewer, and so with less bias."""
    data, truth = gd.simulate("glarp", family="gaussian", n_series=10, n_steps=1000)
    fit = gd.TransferEntropy(lags=1, estimator="discrete").fit(data)
    assert scores.edge_auc(fit.scores(), truth.coef) > 0.9


def test_it_finds_a_nonlinear_edge_forecasts_through_it_and_drops_an_indirect_one():
    values = np.random.default_rng(0).standard_normal((900, 3))
    values[1:, 1] = values[:-1, 0] ** 2 + 0.5 * values[1:, 1]
    values[1:, 2] = values[:-1, 1] + 0.5 * values[1:, 2]
    fit = gd.TransferEntropy().fit(values[:700])
    edges = fit.edges().query("source != target")
    assert set(zip(edges.source, edges.target, edges.lag, strict=True)) == {(0, 1, 1), (1, 2, 1)}
    forecast, observed = fit._predictive(values[700:])
    assert scores.rmse(forecast, observed.values, axis=0)[1] < 0.8 * observed[:, 1].std()
