"""The steps of the weekly round."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd

ROOT = Path(__file__).parents[2]
RATES = """\
format_version: 1
output: out
steps:
  counts: {read: data/01.csv}
  rates: {fit: counts, model: rate, update: true, retune_every: 3, checks: {max_unfitted: 0}}
"""


def changes():
    return gd.load("out/latest/rates.zarr").changes


@pytest.mark.slow
def test_updates_come_between_full_tunings(study):
    study.file.write_text(RATES)
    updates = []
    for days in (60, 61, 61, 62, 63, 64):
        study.add(1, days=days)
        study.run()
        updates.append(changes() and changes().updates)
    assert updates == [None, 1, 1, 2, None, 1]
    study.run("--force", "rates")
    assert changes() is None


def test_other_options_or_other_data_are_tuned_afresh(study):
    study.file.write_text(RATES)
    study.add(1)
    study.run()
    study.add(1, days=61)
    study.edit("model: rate", "model: rate, options: {decay: 0.5}")
    study.run()
    assert changes() is None
    study.add(1, days=40)
    study.run()
    assert changes() is None
    assert "cannot be updated" in study.err


def test_no_update_goes_on_from_a_blocked_run(study):
    study.file.write_text(RATES)
    study.add(1)
    study.run()
    published = study.latest()["tasks"]["rates"]["id"]
    study.add(1, days=61)
    pd.read_csv("data/01.csv").assign(d=0).to_csv("data/01.csv", index=False)
    study.run(status=1)
    assert "rates: blocked" in study.err
    study.add(1, days=62)
    study.run()
    assert study.latest()["tasks"]["rates"]["started_from"] == published
    assert (changes().updates, changes().new_steps, changes().dropped_series) == (1, 2, ())


@pytest.mark.slow
def test_the_steps_give_what_python_gives_and_follow_their_files(study):
    study.add(1, 2)
    Path("groups.csv").write_text("series,group\na,north\nb,north\n")
    Path("add.csv").write_text("series,amount\na,9\n")
    study.edit(
        "  network:\n    fit: counts",
        "  early: {prepare: counts, options: {part: [0, 0.8]}}\n  network:\n    fit: early",
    )
    study.append(
        "  links: {edges: network, options: {own: false, fdr: 0.9}}\n"
        "  unusual: {alarms: network, data: counts, options: {fdr: 0.99}}\n"
        "  outlook: {forecast: network, history: counts, options: {horizon: 2, groups: groups.csv}}\n"
        "  outbreak: {what_if: network, history: counts, options: {horizon: 2, add: add.csv}}\n"
    )
    pd.read_csv("data/02.csv").replace({"c": {5: 30}}).to_csv("data/02.csv", index=False)
    study.run()
    fit, data = gd.load("out/latest/network/subject=02.zarr"), gd.read("data/02.csv")
    edges = fit.edges(0.9).query("source != target")
    for step, column, expected in (
        ("links", "q_value", edges["q_value"]),
        ("unusual", "p_value", fit.alarms(data, fdr=0.99)["p_value"]),
        ("outlook", "mean", fit.forecast(2, history=data, groups={"north": ["a", "b"]})["predicted_mean"]),
        ("outbreak", "effect", fit.what_if({"a": 9}, 2, history=data)["effect"]),
    ):
        assert np.any(expected), step
        np.testing.assert_allclose(
            pd.read_csv(f"out/latest/{step}/subject=02.csv")[column], np.ravel(expected)
        )
    Path("groups.csv").write_text("series,group\na,north\nc,north\n")
    Path("add.csv").write_text("series,amount\na,19\n")
    study.run()
    assert {name.partition("/")[0] for name in study.done()} == {"outlook", "outbreak"}


@pytest.mark.slow
def test_the_shipped_round_over_two_weeks(study, monkeypatch):
    cases = gd.simulate("glarp", n_series=4, n_steps=160, intercept=1.5).data.to_pandas()
    cases.index = pd.date_range(end=pd.Timestamp.today().normalize(), periods=160, name="date", freq="2D")
    cases.columns = pd.Index(["01", "02", "04", "06"], name="location")
    cases["US"] = cases.sum(axis=1)
    monkeypatch.setenv("ADMISSIONS", str(Path("cases.csv").absolute()))
    shutil.copy(ROOT / "pipelines/weekly.yaml", study.file)
    study.edit("  page:\n    report: network\n", "")  # other tests draw pages
    for known in (cases[:-1], cases):
        known.stack().rename("value").to_csv("cases.csv")
        study.run("-o", "out")
    assert gd.load("out/latest/network.zarr").changes.new_steps == 1
    hub = pd.read_csv("out/latest/hub.csv", dtype={"location": str})
    assert hub["location"].value_counts().to_dict() == dict.fromkeys(cases, 4 * 23)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("{fit: counts, model: rate, retune_every: 3}", "goes with 'update: true'"),
        ("{fit: counts, model: rate, update: true, retune_every: 0}", "a number of runs"),
        ("{fit: counts, model: rate, update: true, warm_start: true}", "Give one"),
        ("{forecast: rates, history: rates, options: {horizon: 1}}", "'history' should name an earlier read"),
        ("{forecast: rates, options: {horizon: 1, groups: absent.csv}}", "No file matches"),
        ("{forecast: rates, options: {horizon: 1, layout: hubverse}}", "needs the hub's 'target'"),
    ],
)
def test_wrong_steps_are_refused_before_any_work(study, step, message):
    study.add(1)
    study.file.write_text(f"{RATES}  more: {step}\n")
    study.run(status=2)
    assert "line 6" in study.err
    assert message in study.err


@pytest.mark.slow
def test_steps_find_the_training_data_after_the_output_has_moved(study):
    study.add(1)
    study.run("-o", "before")
    Path("before").rename("out")
    study.append("  links: {edges: network, options: {fdr: 0.1}}\n  unusual: {alarms: network}\n")
    study.run()
    assert study.done() == ["links/subject=01", "unusual/subject=01"]
