import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from benchmarks.group_tests import Group, cohort
from glarp_dask._core.errors import InputError
from glarp_dask.models.glarp.cohort import estimate

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

OWNERS = ["b", "a", "b", "c", "a", "c"]
MODEL = gd.GLARP(family="gaussian", penalty=0.05, subjects="subject")


@pytest.fixture(scope="module")
def data():
    runs = cohort({"all": Group(80, weight=0.4, size=6)}, 0)[0]
    return runs.assign_coords(subject=("time", np.repeat(OWNERS, 80)))


def runs_of(data, subject):
    return [data[80 * run : 80 * run + 80].values for run, owner in enumerate(OWNERS) if owner == subject]


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 2},
        pytest.param({"penalty": "cv", "same_step": True}, marks=pytest.mark.slow),
        pytest.param({"family": "poisson"}, marks=pytest.mark.slow),
    ],
)
def test_each_subject_has_the_network_of_a_fit_alone(data, options, tmp_path):
    data = abs(data).round() if "family" in options else data
    MODEL.set_params(**options).fit(data).save(tmp_path / "fit.zarr")
    fit = gd.load(tmp_path / "fit.zarr")
    assert list(fit.coef["subject"]) == ["b", "a", "c"]
    alone = MODEL.set_params(subjects=None, **options).fit(runs_of(data, "a"))
    np.testing.assert_allclose(fit.coef.sel(subject="a"), alone.coef, atol=1e-9)
    own = fit.edges().query("subject == 'a'").drop(columns="subject").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, alone.edges())


@pytest.mark.slow
def test_tests_scores_and_comparisons_go_by_subject(data):
    fit = MODEL.fit(data)
    alone = {name: MODEL.set_params(subjects=None).fit(runs_of(data, name)) for name in "bac"}
    own = fit.edges(fdr=0.1).query("subject == 'c'").drop(columns="subject").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, alone["c"].edges(fdr=0.1))
    np.testing.assert_allclose(fit.scores() ** 2, np.mean([one.scores() ** 2 for one in alone.values()], 0))
    compared = gd.compare({"all": fit})
    assert list(compared.clusters["fit"]) == ["all: b", "all: a", "all: c"]
    np.testing.assert_allclose(compared.distances["operator"], gd.compare(alone).distances["operator"])
    assert fit.stability().stable
    assert "in any of 3 subjects" in repr(fit)


def test_forecasts_come_from_the_common_network(data, monkeypatch):
    plain = MODEL.set_params(subjects=None)
    assert MODEL.fit(data).forecast(1).equals(plain.fit(data).forecast(1))
    monkeypatch.setattr(estimate, "_MOST_COMMON_CELLS", data.size // 3)
    np.testing.assert_allclose(
        MODEL.fit(data).forecast(1)["predicted_mean"],
        plain.fit(runs_of(data, "c")).forecast(1)["predicted_mean"],
    )


def test_stored_weights_are_the_jackknife_of_dense_least_squares(data):
    inputs = np.random.default_rng(0).normal(size=(len(data), 1))
    allowed = np.ones((5, 5))
    allowed[1, 4] = 0
    gappy = data.copy()
    gappy[100] = np.nan
    stored = MODEL.set_params(inputs=inputs, allowed_edges=allowed).fit(gappy)._dataset
    runs = [np.setdiff1d(np.arange(81, 160), [100, 101]), np.arange(321, 400)]

    def solve(parts):
        rows = np.concatenate(parts)
        columns = np.c_[data.values[rows - 1, :4], inputs[rows], rows < 160, rows >= 160]
        return np.linalg.lstsq(columns, data.values[rows, 1])[0][:4]

    halves = [solve([np.array_split(run, 2)[half] for run in runs]) for half in (0, 1)]
    expected = [*2 * solve(runs) - np.mean(halves, axis=0), np.nan]
    np.testing.assert_allclose(stored["unshrunken_weight"].sel(subject="a")[1], expected)


def test_a_subject_who_cannot_be_fitted_harms_no_other(data):
    spoilt = data.where(data["subject"] != "a")
    with pytest.warns(gd.DataWarning) as said:
        fit = MODEL.fit(spoilt)
    assert any("'a' cannot be fitted" in str(warning.message) for warning in said)
    np.testing.assert_allclose(fit.coef, MODEL.fit(data).coef.sel(subject=["b", "c"]))


def test_one_subject_may_be_a_label_of_all_the_data(data):
    fit = MODEL.fit(data[:80].drop_vars(["segment", "subject"]).assign_coords(subject="b"))
    assert set(fit.edges()["subject"]) == {"b"}


def test_curves_are_refused():
    with pytest.raises(InputError, match="cannot go with `subjects`"):
        MODEL.set_params(nonlinear=True)


@pytest.mark.slow
def test_workers_and_chunks_change_nothing(data, on_workers):
    here = MODEL.fit(data)
    with on_workers():
        fits = [MODEL.fit(data), MODEL.fit(data.chunk(time=50, series=2))]
    for there in fits:
        np.testing.assert_allclose(there.coef, here.coef, atol=1e-10)
        np.testing.assert_allclose(there._dataset["unshrunken_weight"], here._dataset["unshrunken_weight"])


@pytest.mark.slow
def test_the_page_and_the_export_have_subjects(data, tmp_path):
    fit = MODEL.fit(data)
    gd.write_report(fit, tmp_path / "page.html")
    gd.export(fit, tmp_path / "tables")
    assert "<button>subject</button>" in (tmp_path / "page.html").read_text()
    assert set(pd.read_csv(tmp_path / "tables" / "edges.csv")["subject"]) == set(OWNERS)
