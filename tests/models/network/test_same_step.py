"""Links within one step, on small systems whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import glarp_dask as gd
from glarp_dask._core.errors import InputError
from glarp_dask.models.lds.dynamics import _coupled_lasso
from glarp_dask.report.networks import network_figure
from glarp_dask.solvers.edges.same_step import examine_pair
from glarp_dask.solvers.lasso.gram import gram_lasso

GAUSSIAN = gd.GLARP(family="gaussian", penalty=0.01, same_step=True)


def structural(links, own=0.5, size=4, steps=1500, noise="standard_normal"):
    """x_t = B x_t + own · x_{t−1} + noise, where `links` maps (source, target) to the entries of B."""
    instant = np.zeros((size, size))
    for (source, target), weight in links.items():
        instant[target, source] = weight
    values, spread = (
        getattr(np.random.default_rng(1), noise)((steps, size)),
        np.linalg.inv(np.eye(size) - instant),
    )
    for step in range(1, steps):
        values[step] = spread @ (own * values[step - 1] + values[step])
    return values


def pairs(edges, lag):
    rows = edges[(edges["lag"] == lag) & (edges["source"] != edges["target"])]
    return set(zip(rows["source"], rows["target"], strict=True))


def joined(edges):
    return {tuple(sorted(pair)) for pair in pairs(edges, 0)}


@pytest.fixture(scope="module")
def chain():
    return structural({(2, 1): 0.6, (1, 0): 0.6})


def test_the_weight_of_a_link_is_the_partial_correlation():
    values = structural({(0, 1): 0.5, (2, 1): 0.5, (3, 0): 0.5}, own=0).T
    precision = np.linalg.inv(np.cov(values))
    found = examine_pair(values, (0, 1), [[1, 3], [0, 2], [], []])
    assert found.correlation == pytest.approx(-precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]))
    assert found.error == pytest.approx((1 - found.correlation**2) / np.sqrt(1500), rel=0.15)


def test_lagged_parents_direct_a_chain_and_its_lagged_echoes_do_not_pass(chain):
    edges = GAUSSIAN.fit(chain).edges(0.01)
    assert pairs(edges, 0) == {(2, 1), (1, 0)}
    assert set(edges.query("lag == 0")["directed_by"]) == {"lagged parents"}
    assert not pairs(edges, 1)
    plain = GAUSSIAN.set_params(same_step=False).fit(chain).edges(0.01)
    assert pairs(plain, 1) >= {(2, 1), (1, 0)}
    assert "directed" not in plain


def test_two_causes_of_one_series_are_not_linked():
    assert joined(GAUSSIAN.fit(structural({(0, 2): 0.8, (1, 2): 0.8})).edges(0.01)) == {(0, 2), (1, 2)}


@pytest.mark.parametrize(
    ("noise", "reason"), [("standard_exponential", "skewness"), ("standard_normal", "none")]
)
def test_without_a_past_only_skewness_gives_a_direction(noise, reason):
    (link,) = (
        GAUSSIAN.fit(structural({(1, 0): 0.6}, own=0, noise=noise)).edges(0.01).query("lag == 0").itertuples()
    )
    assert (link.directed_by, link.directed) == (reason, reason != "none")
    assert not link.directed or link.source == 1


def test_shared_noise_stays_undirected_and_makes_no_lagged_edge():
    values = structural({(0, 1): 0.8}, own=0)
    for step in range(1, len(values)):
        values[step] += 0.6 * values[step - 1]
    edges = GAUSSIAN.fit(values).edges(0.01)
    assert edges.query("source != target")[["lag", "directed"]].to_numpy().tolist() == [[0, False]]


def test_scores_rank_links_first_and_the_quick_test_sees_them():
    values = structural({(0, 1): 0.3}, own=0)
    fit = GAUSSIAN.fit(values)
    assert set(np.argsort(fit.scores().values, axis=None)[-2:]) == {1, 4}
    assert fit._same_step_p_value() < 1e-6
    assert GAUSSIAN.fit(structural({}))._same_step_p_value() > 0.01


def test_gaps_dead_series_and_forbidden_pairs(chain):
    values = np.c_[chain, np.ones(len(chain)), np.full(len(chain), np.nan)]
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    with pytest.warns(gd.DataWarning):
        fit = GAUSSIAN.fit(values)
    assert joined(fit.edges(0.01)) == {(0, 1), (1, 2)}
    assert np.isfinite(fit.scores()).all()
    assert np.isfinite(fit.forecast(2)["predicted_mean"][:, :5]).all()
    assert joined(GAUSSIAN.set_params(allowed_edges=[(1, 0)]).fit(chain).edges(0.01)) == {(0, 1)}
    assert joined(GAUSSIAN.set_params(targets=[1, 2]).fit(chain).edges(0.01)) == {(1, 2)}


def test_links_are_stored_summarised_and_drawn(chain, tmp_path):
    fit = GAUSSIAN.fit(chain)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.edges(), fit.edges())
    assert loaded.simulate(20).equals(fit.simulate(20))
    assert "2 directed by lagged parents" in repr(loaded)
    edges = pd.DataFrame({"source": [0, 1], "target": [1, 2], "weight": 0.5, "directed": [True, False]})
    assert len({type(arrow.get_arrowstyle()) for arrow in network_figure(edges).axes[0].patches}) == 2


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_simulated_totals_vary_as_much_as_real_ones(family):
    rng = np.random.default_rng(0)
    scores = 0.8 * rng.standard_normal((3000, 1)) + 0.6 * rng.standard_normal((3000, 5))
    values = scores if family == "gaussian" else stats.poisson.ppf(special.ndtr(scores), 0.3)
    path = gd.GLARP(family=family, penalty=1.0, same_step=True).fit(values).simulate(1500, burn_in=0).values
    assert path.sum(axis=1).std() == pytest.approx(values.sum(axis=1).std(), rel=0.08)
    assert path.std() == pytest.approx(values.std(), rel=0.08)


@pytest.mark.parametrize(
    "model",
    [
        gd.CopulaGranger(lags=1, same_step=True),
        gd.LowRankGLARP(family="gaussian", penalty=0.01, rank_penalty=1.0, same_step=True),
        pytest.param(gd.TransferEntropy(lags=1, same_step=True), marks=pytest.mark.slow),
        pytest.param(gd.SparseGEV(lags=1, same_step=True), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_other_networks_find_a_link(model):
    fit = model.fit(structural({(0, 1): 0.6}, own=0.3, steps=400))
    assert joined(fit.edges(0.01)) == {(0, 1)}
    assert fit.scores()[1, 0] > fit.scores()[3, 2]


def test_a_hidden_driver_makes_no_links():
    driver = structural({}, own=0.8, size=1, steps=500)
    values = driver + np.random.default_rng(0).standard_normal((500, 10))
    fit = gd.HiddenGLARP(family="gaussian", n_factors=1, penalty=1.0, same_step=True).fit(values)
    assert not joined(fit.edges(0.01))


def test_an_lds_keeps_linked_states_apart():
    states, maps = structural({(0, 1): 0.6}, size=3, steps=600), np.repeat(np.eye(3), 30, axis=0)
    values = states @ maps.T + 0.5 * np.random.default_rng(0).standard_normal((600, 90))
    fit = gd.LDS(n_states=3, same_step=True).fit(values)
    match = np.corrcoef(states.T, fit.states.values.T)[:3, 3:]
    assert match.max(axis=1).min() > 0.99
    assert set(fit.status.values) == {"converged"}
    assert pairs(fit.edges(0.01), 0) == pairs(fit.edges(), 0) == {tuple(match.argmax(axis=1)[:2])}
    plain = gd.LDS(n_states=3).fit(values)
    ours, theirs = (each.predict(values, (0.1, 0.9))["quantiles"][:, 1:] for each in (fit, plain))
    assert np.abs(ours - theirs).mean() < 0.1
    with pytest.raises(InputError, match="rotation"):
        gd.LDS(same_step=True, rotation="none")


def test_rows_tied_by_correlated_noise_solve_one_large_lasso():
    rng = np.random.default_rng(0)
    gram, cross, precision = np.cov(rng.normal(size=(3, 9))), rng.normal(size=(3, 3)), np.eye(3) + 0.4
    found = np.zeros((3, 3))
    for _ in range(10):
        found = _coupled_lasso(gram, cross, found, precision, 0.5)
    whole = gram_lasso(np.kron(precision, gram), (precision @ cross).reshape(1, -1), 0.5).coef
    np.testing.assert_allclose(found.ravel(), whole[0], atol=1e-5)
