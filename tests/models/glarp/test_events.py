import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from benchmarks import events as benchmark
from glarp_dask.data.readers.events import binning
from glarp_dask.data.series import as_series
from glarp_dask.evaluate.scores import edge_auc
from glarp_dask.models.glarp import defaults
from glarp_dask.models.glarp.defaults import graph_options

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

OFFSPRING = np.array([[0.3, 0, 0, 0], [0.4, 0, 0, 0], [0, 0.3, 0.2, 0], [0.0, 0, 0, 0]])
HAWKES = {"family": "poisson", "link": "additive", "lags": 32, "kernels": "exponential"}


def written(folder, offspring=OFFSPRING, delay=0.02):
    log = benchmark.hawkes_log(offspring, np.ones(4), 1000, delay, np.random.default_rng(0))
    log.to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(tmp_path_factory.mktemp("log"))


@pytest.fixture(scope="module")
def counts(path):
    return benchmark.read_log(path, 0.005)


@pytest.fixture(scope="module")
def fit(counts):
    return gd.GLARP(**HAWKES).fit(counts)


def pairs(edges):
    return set(zip(edges["source"].astype(int), edges["target"].astype(int), strict=True))


@pytest.mark.parametrize("delay", [0.004, 0.02, 0.1])
def test_automatic_bins_follow_the_delay(tmp_path, delay):
    counts = benchmark.read_log(written(tmp_path, delay=delay))
    assert delay / 12 < counts.attrs["step"] < delay / 1.5
    assert "follow each other within about" in counts.attrs["reading"]


def test_independent_series_keep_the_default_bins(tmp_path):
    path = written(tmp_path, np.diag([0.5] * 4))
    counts = benchmark.read_log(path)
    xr.testing.assert_equal(counts, benchmark.read_log(path, None))
    assert "no delay between series stands out" in counts.attrs["reading"]


def test_automatic_bins_keep_to_their_limit(path, monkeypatch):
    monkeypatch.setattr(binning, "MOST_FINE_CELLS", 4 * 30_000)
    counts = benchmark.read_log(path)
    assert len(counts) <= 30_000
    assert "widened to make at most 30,000" in counts.attrs["reading"]


def test_a_regular_table_keeps_its_step(tmp_path):
    pd.DataFrame({"time": np.arange(30), "a": np.arange(30) / 7}).to_csv(tmp_path / "a.csv", index=False)
    xr.testing.assert_equal(gd.read(tmp_path / "a.csv", every="auto"), gd.read(tmp_path / "a.csv"))


def test_many_bins_are_lazy_and_give_the_same_fit(path, counts, fit, monkeypatch):
    monkeypatch.setattr(binning, "_MOST_DENSE_CELLS", 1000)
    lazy = benchmark.read_log(path, 0.005)
    assert lazy.chunks
    xr.testing.assert_equal(lazy, counts)
    xr.testing.assert_equal(gd.GLARP(**HAWKES).fit(lazy).coef, fit.coef)


def test_a_hawkes_process_is_recovered(fit, counts):
    assert fit._from_events
    # With bins of a quarter of the delay, the rest of the children fall into their parent's own bin.
    seen = OFFSPRING * -np.expm1(-0.25) / 0.25
    np.testing.assert_allclose(fit.coef.sum("lag"), seen, atol=0.04)
    assert fit.branching_ratio == pytest.approx(seen[0, 0], abs=0.04)
    caused = fit.events_caused().set_index("series")
    np.testing.assert_array_equal(caused["events"].sort_index(), counts.sum("time"))
    assert caused.loc["0", "caused_in_others"] == pytest.approx(
        seen[1, 0] * caused.loc["0", "events"], rel=0.15
    )
    assert "branching ratio" in repr(fit)
    for method in ("auto", "normal"):
        assert pairs(fit.edges(fdr=0.01, method=method)) == {(0, 0), (0, 1), (1, 2), (2, 2)}


def test_events_cannot_be_traced_under_the_log_link():
    with pytest.raises(gd.InputError, match="link='additive'"):
        gd.GLARP.from_coefficients(np.eye(2) / 2, family="poisson").events_caused()


def test_the_event_path_gives_the_weights_of_the_dense_one(counts):
    runs = [counts[:15_000], counts[20_000:30_000]]
    model = gd.GLARP(**HAWKES, penalty=1e-4)
    quick, dense = model.fit(runs), model.fit([run.assign_attrs(events=False) for run in runs])
    assert quick._from_events and not dense._from_events
    np.testing.assert_allclose(quick.coef, dense.coef, atol=3e-4)
    np.testing.assert_allclose(quick.intercept, dense.intercept, rtol=0.01)


def test_a_long_log_takes_the_event_path_under_the_log_link_only_if_tuned(counts, monkeypatch):
    monkeypatch.setattr(defaults, "MOST_CHOSEN_BINS", 1000)
    assert edge_auc(gd.GLARP(family="poisson").fit(counts[:60_000]).scores(), OFFSPRING) == 1
    fit = gd.GLARP(family="poisson", activity=True, seasonal=500).fit(counts[:60_000])
    assert fit._from_events
    predicted = fit.predict(counts[:60_000])["predicted_mean"]
    np.testing.assert_allclose(predicted.mean("time"), counts[:60_000].mean("time"), rtol=0.06)
    assert not gd.GLARP(family="poisson", penalty=0.1).fit(counts[:2000])._from_events


def test_inhibition_is_found_unless_the_bounds_forbid_it():
    values = np.random.default_rng(0).poisson(0.03, (40_000, 3))
    values[np.convolve(values[:, 0], [0, 1, 1, 1])[:40_000] > 0, 1] = 0
    data = as_series(values).assign_attrs(events=True)
    edges = gd.GLARP(**HAWKES).fit(data).edges(fdr=0.01)
    assert pairs(edges) == {(0, 1)}
    assert edges["upper"].item() < 0
    assert gd.GLARP(**HAWKES, bounds=(0, None)).fit(data).edges(fdr=0.01).empty


@pytest.mark.parametrize("scoring", [{}, {"people": True}, {"score_by": "caused"}])
def test_silent_series_targets_and_forbidden_pairs(counts, scoring):
    data, allowed = counts.copy(), np.ones((4, 4))
    data[:, 3], allowed[2, 0] = 0, 0
    fit = gd.GLARP(**HAWKES, **scoring, allowed_edges=allowed, targets=["1", "2", "3"]).fit(data)
    assert list(fit.status.values) == ["converged", "converged", "silent"]
    scores = fit.scores().values
    assert scores[1, 0] == 0 and not scores[2].any() and not scores[:, 3].any()
    assert min(scores[0, 0], scores[1, 1]) > scores[0, 2]
    assert pairs(fit.edges(fdr=0.01)) == {(0, 1), (1, 2), (2, 2)}


def test_a_stored_fit_reads_its_log_again(path, tmp_path):
    counts = benchmark.read_log(path)
    fit = gd.GLARP(**graph_options(counts)).fit(counts)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    xr.testing.assert_equal(loaded.scores(), fit.scores())
    assert loaded._from_events
    assert np.isfinite(loaded.forecast(3)["predicted_mean"]).all()


def test_people_is_an_option_that_the_summary_states(tmp_path):
    hours = pd.date_range("2020-01-01", periods=300, freq="h")
    data = as_series(pd.DataFrame(np.random.default_rng(0).poisson(0.2, (300, 3)), hours))
    data = data.assign_attrs(events=True)
    people, others = (
        gd.GLARP(family="poisson", penalty=0.01, people=given).fit(data) for given in (None, False)
    )
    assert (people.model.people, people.model.bounds, others.model.bounds) == (True, (0, None), None)
    assert (people._facts()["people"][:3], others._facts()["people"]) == ("yes", "no")

    people.save(tmp_path / "old.zarr")
    record = json.loads((tmp_path / "old.zarr/zarr.json").read_text())
    options = json.loads(record["attributes"]["options"])
    del options["people"], options["score_by"]
    record["attributes"]["options"] = json.dumps(options)
    (tmp_path / "old.zarr/zarr.json").write_text(json.dumps(record))
    old = gd.load(tmp_path / "old.zarr")
    assert old.model.people is None
    xr.testing.assert_equal(old.scores(data), people.scores())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "auc", "precision"),
    [("telecom_alarms", 0.76, 0), ("spycon_synapses", 0.99, 0.93), ("CollegeMsg", 0.8, 0)],
)
def test_the_graphs_of_public_logs(real_data, name, auc, precision):
    counts, truth = benchmark.LOGS[name](real_data)
    scores = gd.GLARP(**graph_options(counts)).fit(counts).scores()
    assert edge_auc(scores, truth) >= auc
    assert benchmark.average_precision(scores, truth) >= precision
