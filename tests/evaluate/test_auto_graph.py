"""`Auto(goal="graph")`."""

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from benchmarks.events import hawkes_log
from benchmarks.gaps import gaussian_network
from benchmarks.graphs import SETS, curved_network
from glarp_dask.evaluate.scores import edge_auc
from glarp_dask.solvers.edges.hubs import with_hubs

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def chosen(fit):
    return fit.candidates.query("chosen")["model"].item()


def test_a_linear_network_gets_the_plain_model_and_tested_edges(tmp_path):
    data, truth = gaussian_network(0, 10, 1500)
    fit = gd.Auto(goal="graph").fit(data)
    assert (chosen(fit), fit.model.lags) == ("linear", 1)
    edges = fit.edges()
    assert edges["q_value"].max() <= 0.05
    assert np.mean(truth[edges["target"], edges["source"]] != 0) > 0.9
    assert len(fit.edges(fdr=1e-12)) < len(edges)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.edges(), edges)
    pd.testing.assert_frame_equal(loaded.candidates, fit.candidates)
    np.testing.assert_allclose(loaded.scores(data), fit.scores())
    assert "pass at a false discovery rate" in repr(loaded)


def test_curves_are_chosen_where_there_are_some():
    data, truth = curved_network(1)
    fit = gd.Auto(goal="graph").fit(data)
    assert chosen(fit) == "nonlinear"
    assert edge_auc(fit.scores(), truth) > 0.97


def test_hidden_drivers_are_chosen_where_there_are_some():
    data, truth = gd.simulate("hidden", family="gaussian", n_series=30, n_steps=400)
    fit = gd.Auto(goal="graph").fit(data)
    assert chosen(fit) == "hidden drivers"
    assert edge_auc(fit.scores(), truth.coef) > edge_auc(
        gd.GLARP(family="gaussian").fit(data).scores(), truth.coef
    )


@pytest.mark.parametrize("hubs", [False, True])
def test_the_prior_of_a_source_changes_the_order_only_where_there_are_hubs(hubs):
    rng, between = np.random.default_rng(0), ~np.eye(60, dtype=bool)
    truth = rng.random((60, 60)) < (np.where(np.arange(60) < 5, 0.6, 0.005) if hubs else 0.05)
    z = np.abs(rng.standard_normal((60, 60)) + 2.5 * truth)
    if hubs:
        assert edge_auc(with_hubs(z, between), truth) > edge_auc(z, truth) + 0.02
    else:
        np.testing.assert_array_equal(with_hubs(z, between).argsort(axis=None), z.argsort(axis=None))


@pytest.mark.slow
def test_the_command_line_lists_reports_and_exports_the_tested_edges(glarp, tmp_path):
    gd.simulate("glarp", n_series=6, n_steps=600).data.to_pandas().to_csv(tmp_path / "counts.csv")
    store = tmp_path / "graph.zarr"
    status, out, _ = glarp("fit", "auto", tmp_path / "counts.csv", "--goal", "graph", "-o", store)
    assert status == 0 and "tested edges" in out
    assert "q_value" in glarp("edges", store)[1]
    assert glarp("report", store, "-o", tmp_path / "page.html")[0] == 0
    assert "pass a test" in (tmp_path / "page.html").read_text()
    assert glarp("export", store, "-o", tmp_path / "tables")[0] == 0
    assert list((tmp_path / "tables").glob("candidates.*"))


def test_the_command_line_reads_a_log_at_the_scale_of_its_delays(glarp, tmp_path):
    offspring = 0.3 * np.eye(4, k=-1)
    log = hawkes_log(offspring, np.ones(4), 600, 0.005, np.random.default_rng(0))
    log.to_csv(tmp_path / "spikes.csv", index=False)
    words = ("--time", "time", "--series", "unit", "--goal", "graph", "-o", tmp_path / "graph.zarr")
    assert glarp("fit", "auto", tmp_path / "spikes.csv", *words)[0] == 0
    fit = gd.load(tmp_path / "graph.zarr")
    assert fit._dataset.attrs["n_steps"] > 30_000
    assert set(fit.edges()["source"][:3] + fit.edges()["target"][:3]) == {"01", "12", "23"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("dream3", 0.69), ("lorenz96", 0.99), ("finance", 0.99)])
def test_public_benchmarks(real_data, name, least):
    found = [
        edge_auc(gd.Auto(goal="graph").fit(data).scores(), truth) for data, truth in SETS[name][0](real_data)
    ]
    assert np.mean(found) >= least


def test_a_long_record_is_chosen_on_its_end_and_fitted_whole():
    data, _ = gd.simulate("glarp", family="gaussian", n_series=4, n_steps=6000, seed=1)
    fit = gd.Auto(goal="graph").fit(data)
    assert fit.candidates.query("chosen")["note"].item() == "chosen on the last 5,000 steps"
    whole = gd.GLARP(family="gaussian", lags=fit.model.lags, pool=False).fit(data)
    np.testing.assert_array_equal(fit.coef, whole.coef)
