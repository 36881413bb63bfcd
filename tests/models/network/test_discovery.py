import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.solvers.edges import score_tests

COLUMNS = ["source", "target", "lag", "weight", "lower", "upper", "p_value", "q_value"]


def pairs(edges):
    return {pair for pair in zip(edges["source"], edges["target"], strict=True) if pair[0] != pair[1]}


def chain(family="gaussian", weight=0.4, n_steps=800, **options):
    """0 → 1 → 2 among five series, each of which remembers its own past."""
    coef = 0.3 * np.eye(5)
    coef[1, 0] = coef[2, 1] = weight
    return gd.GLARP.from_coefficients(coef, family=family, **options).simulate(n_steps)


CHAIN = {(0, 1), (1, 2)}


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "exponential", "gumbel", "com_poisson"]
)
def test_edges_that_the_lasso_dropped_are_found_and_indirect_ones_are_not(family):
    fit = gd.GLARP(family=family, penalty=100.0).fit(chain(family, 0.5))
    edges = fit.edges(fdr=0.01)
    assert fit.edges().empty
    assert list(edges) == COLUMNS
    assert pairs(edges) == CHAIN
    assert edges["p_value"].is_monotonic_increasing
    assert edges.query("source != target")["weight"].to_numpy() == pytest.approx(0.5, abs=0.2)


def test_weights_and_intervals_are_those_of_least_squares():
    data = chain(n_steps=3000)
    edge = gd.GLARP(family="gaussian", penalty=0.2).fit(data).edges(0.01).query("source == 0 and target == 1")
    peer = sm.OLS(data.values[1:, 1], sm.add_constant(data.values[:-1, :2])).fit(cov_type="HC1")
    assert edge["weight"].item() == pytest.approx(peer.params[1], rel=1e-6)
    assert edge[["lower", "upper"]].to_numpy()[0] == pytest.approx(peer.conf_int()[1], abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "model"),
    [
        ({"family": "negative_binomial", "dispersion": 0.5, "n_steps": 1000}, {"family": "poisson"}),
        (
            {"family": "gaussian", "n_series": 100, "n_steps": 90, "weights": (0.4, 0.5)},
            {"family": "gaussian"},
        ),
        (
            {
                "intercept": -4,
                "weights": (2, 2.5),
                "flip": 0,
                "transform": "clip",
                "parents": 1,
                "n_steps": 4000,
            },
            {"family": "poisson", "transform": "clip"},
        ),
    ],
    ids=["over-dispersed", "wide", "rare"],
)
def test_false_discoveries_stay_in_bounds(truth, model):
    counts = np.zeros(3)
    for seed in range(3):
        data, network = gd.simulate("glarp", seed=seed, **truth)
        reported, true = pairs(gd.GLARP(penalty=1.0, **model).fit(data).edges(0.1)), pairs(network.edges())
        counts += len(reported), len(reported & true), len(true)
    assert counts[1] / counts[0] > 0.85
    assert counts[1] / counts[2] > 0.6


def test_memory_that_the_model_lacks_makes_no_edges():
    own = np.array([0.1, 0.0, 0.8])[:, None, None] * np.eye(12)
    data = gd.GLARP.from_coefficients(own, family="gaussian").simulate(1000)
    assert len(pairs(gd.GLARP(family="gaussian", penalty=0.1).fit(data).edges(0.05))) <= 1


def test_a_copy_of_a_source_leaves_its_edge_undecided():
    values = chain().values
    with pytest.warns(gd.DataWarning, match="duplicates"):
        fit = gd.GLARP(family="gaussian", penalty=0.1).fit(np.c_[values, values[:, 0]])
    assert pairs(fit.edges(0.01)) == {(1, 2)}


def test_allowed_edges_targets_and_bounds_are_honoured():
    def found(weight=0.4, **options):
        return pairs(
            gd.GLARP(family="gaussian", penalty=0.1, **options).fit(chain(weight=weight)).edges(0.01)
        )

    assert found(allowed_edges=[(1, 2), (3, 4)]) == {(1, 2)}
    assert found(allowed_edges=np.eye(5, k=-1), intercept=0.0) == CHAIN
    assert found(targets=[4, 1]) == {(0, 1)}
    assert found(-0.4, bounds=(0, None)) == set()
    assert found(-0.4, bounds=(None, 0)) == CHAIN


def test_a_pair_with_kernels_is_one_edge():
    coef = np.zeros((12, 4, 4))
    coef[:, 1, 0] = 0.2 * np.exp(-np.arange(12) / 3)
    data = gd.GLARP.from_coefficients(coef, family="gaussian").simulate(2000)
    edges = gd.GLARP(family="gaussian", lags=12, kernels="exponential", penalty=0.1).fit(data).edges(0.01)
    assert edges[["source", "target", "lag"]].to_numpy().tolist() == [[0, 1, 1]]
    assert edges["lower"].item() < 0.2 < edges["upper"].item()


def test_inputs_explain_a_shared_rhythm_away():
    values = np.random.default_rng(0).normal(size=(900, 4)) + np.sin(np.arange(900) / 30 * 2 * np.pi)[:, None]
    assert not pairs(gd.GLARP(family="gaussian", penalty=0.1, seasonal=30).fit(values).edges(0.05))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lowrank", "hidden"])
def test_hidden_drivers_are_held_fixed(name):
    data, truth = gd.simulate(name, n_series=15, n_steps=1000, n_factors=1)
    model = (
        gd.LowRankGLARP(family="poisson")
        if name == "lowrank"
        else gd.HiddenGLARP(family="poisson", n_factors=1)
    )
    true, reported = pairs(truth.edges()), pairs(model.fit(data).edges(0.05))
    assert len(reported - true) <= 0.15 * len(reported)
    assert len(reported & true) > len(true) / 2


def test_gaps_segments_and_dead_series_do_not_stop_the_rest():
    values = chain().values.copy()
    values[100:140, 1], values[:, 4] = np.nan, 3.0
    for model in (gd.GLARP(family="gaussian", penalty=0.1), gd.CopulaGranger(lags=1, penalty=0.1)):
        with pytest.warns(gd.DataWarning):
            fit = model.fit([values[:400], values[400:]])
        assert pairs(fit.edges(0.01)) == CHAIN


@pytest.mark.slow
@given(st.permutations(range(5)), st.sampled_from([1, 2000]))
def test_series_order_and_batches_do_not_matter(order, cells):
    data, model = chain("poisson", n_steps=400), gd.GLARP(family="poisson", penalty=0.1)
    expected = model.fit(data).edges(0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(score_tests, "_CELLS_AT_ONCE", cells)
        pd.testing.assert_frame_equal(model.fit(data[:, list(order)]).edges(0.3), expected)


@pytest.mark.slow
def test_workers_give_the_same_table(on_workers):
    fit = gd.GLARP(family="poisson", penalty=0.1).fit(gd.simulate("glarp").data)
    with on_workers():
        there = fit.edges(0.1)
    pd.testing.assert_frame_equal(there, fit.edges(0.1))


@pytest.mark.slow
def test_other_models_find_bent_edges_with_fine_p_values():
    values = chain().values.copy()
    values[1:, 4] += values[:-1, 3] ** 2
    edges = gd.TransferEntropy(lags=1, estimator="discrete").fit(values).edges(0.01)
    assert pairs(edges) == CHAIN | {(3, 4)}
    assert edges.query("source != target")["p_value"].max() < 1e-6
    assert pairs(gd.CopulaGranger(lags=1, allowed_edges=[(0, 1)]).fit(values).edges(0.01)) == {(0, 1)}


def test_noise_around_hidden_locations_makes_no_edges():
    data, truth = gd.simulate("sparse-gev", n_steps=3000)
    true, reported = pairs(truth.edges()), pairs(truth.edges(0.05, data))
    assert true <= reported
    assert len(reported - true) <= 2


def test_the_states_of_an_lds_are_tested_subject_by_subject():
    data, truth = gd.simulate("lds", n_series=512, n_states=4, n_steps=800)
    true, reported = pairs(truth.edges()), pairs(truth.edges(0.1))
    assert true <= reported
    assert len(reported - true) <= 1
    assert truth.stability().spectral_radius == pytest.approx(
        np.abs(np.linalg.eigvals(truth.transition)).max()
    )
    fit = gd.LDS(n_states=4, penalty=1.0, subjects=["a", "b"], max_iter=3).fit([data[:400], data[400:]])
    edges = fit.edges(0.1)
    assert list(edges) == [*COLUMNS, "subject"]
    assert set(edges["subject"]) == {"a", "b"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fdr": 10}, "less than 1"),
        ({"fdr": 0.1, "method": "t"}, "shifts"),
        ({"method": "normal"}, "needs `fdr`"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(gd.InputError, match=words):
        gd.simulate("glarp", n_steps=30).truth.edges(**options)


def test_too_few_steps_are_refused():
    with pytest.raises(gd.InputError, match="needs 20 usable steps"):
        gd.GLARP(family="gaussian", penalty=0.1).fit(chain(n_steps=15)).edges(0.1)


def test_command_line(glarp, tmp_path):
    table, result = tmp_path / "chain.csv", tmp_path / "fit.zarr"
    chain().to_pandas().add_prefix("s").to_csv(table)
    assert glarp("fit", "glarp", table, "--family", "gaussian", "-o", result)[0] == 0
    status, out, _ = glarp("edges", result, "--fdr", 0.01, "--no-self")
    assert status == 0
    assert pairs(pd.read_csv(io.StringIO(out))) == {("s0", "s1"), ("s1", "s2")}
    moved = table.rename(tmp_path / "moved.csv")
    assert "--data" in glarp("edges", result, "--fdr", 0.01)[2]
    assert glarp("edges", result, "--fdr", 0.01, "--no-self", "--data", moved)[1] == out
    assert glarp("edges", result, "--fdr", 0.01, "--scores")[0] == 2
