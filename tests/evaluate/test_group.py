import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from benchmarks.group_tests import DIFFERENT, NULL, Group, cohort
from benchmarks.group_tests import tested as all_tests
from glarp_dask._core.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

COLUMNS = ["source", "target", "effect", "lower", "upper", "p_value", "q_value"]
MODEL = gd.GLARP(family="gaussian", penalty=0.05, subjects="segments")


@pytest.fixture(scope="module")
def study():
    data, table = cohort({"control": Group(200, size=8), "patient": Group(200, weight=0.4, size=8)}, 0)
    age = np.random.default_rng(0).integers(20, 70, 16)
    table = table.assign(age=age, dose=np.repeat([1, 3], 8), sex=["F", "M"] * 8, family=np.arange(16) // 2)
    return MODEL.fit(data), table, data


def quick(fit, table=None, test=None, **options):
    return gd.group_test(fit, table, test, permutations=200, **options)


def pairs(edges):
    return set(zip(edges["source"], edges["target"], strict=True))


@pytest.mark.parametrize(
    ("test", "options", "effect"),
    [
        ("group", {}, 0.3),
        ("group", {"contrast": ("control", "patient")}, -0.3),
        ("group", {"covariates": ["age", "sex"]}, 0.3),
        ("group", {"correction": "fwe"}, 0.3),
        ("group", {"blocks": "family"}, 0.3),
        ("dose", {}, 0.15),
    ],
)
def test_the_edge_that_differs_is_found_without_shrinkage(study, test, options, effect):
    edges = quick(*study[:2], test, **options)
    assert list(edges) == COLUMNS
    assert pairs(edges) == {(0, 1)}
    assert edges["lower"].item() < effect < edges["upper"].item()


def test_without_a_column_the_mean_is_tested(study):
    assert pairs(quick(study[0], fdr=0.01)) == {(0, 1), (2, 3), *((node, node) for node in range(5))}


def test_a_covariate_takes_the_effect_that_is_its_own(study):
    fit, table, _ = study
    table = table.assign(score=table["dose"] + np.random.default_rng(1).normal(0, 0.5, 16))
    assert pairs(quick(fit, table, "score")) == {(0, 1)}
    assert (0, 1) not in pairs(quick(fit, table, "score", covariates="group"))


def test_rows_are_matched_by_name_in_any_order_or_spelling(study):
    fit, table, _ = study
    other = table.assign(participant_id=np.arange(16)).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(quick(fit, other, "group", fdr=1), quick(fit, table, "group", fdr=1))


def test_subjects_without_a_row_or_value_are_left_out_aloud(study, tmp_path):
    fit, table, _ = study
    table = table.assign(age=["n/a", *table["age"][1:]])[:-1]
    with pytest.warns(gd.DataWarning) as said:
        quick(fit, table, "group", covariates="age", output=tmp_path / "test.zarr")
    stored = gd.load(tmp_path / "test.zarr")
    assert [str(warning.message) for warning in said] == list(stored.warnings)
    assert "'sub-15' have no row" in stored.warnings[0]
    assert "'sub-00' lack 'age'" in stored.warnings[1]
    assert list(stored.subjects["subject"]) == list(table["participant_id"][1:])


@pytest.mark.parametrize("age", ["n/a", "", "89+"])
def test_a_first_row_without_a_number_is_a_participant(study, age, tmp_path):
    fit, table, _ = study
    short = table[["participant_id", "group"]].assign(age=[age, *table["age"][1:]])
    short.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    found = quick(fit, tmp_path / "participants.tsv", "group")
    pd.testing.assert_frame_equal(found, quick(fit, table, "group"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: None, {}, "Give the participants' table"),
        (lambda table: table.drop(columns="participant_id"), {}, "one column 'participant_id'"),
        (lambda table: table, {"covariates": "height"}, "one column 'height'"),
        (lambda table: table.assign(participant_id=list("abcdefghijklmnop")), {}, "No subject of the fit"),
        (lambda table: pd.concat([table, table[:1]]), {}, "several rows for 'sub-00'"),
        (lambda table: table.assign(group="a"), {}, "have 'a' as 'group'"),
        (lambda table: table.assign(group=list("abcd") * 4), {}, "Name two of them"),
        (lambda table: table.assign(group=["a"] + ["b"] * 15), {}, "has one subject"),
        (lambda table: table.assign(group=["old", *range(15)]), {}, "'old' for the subject 'sub-00'"),
        (lambda table: table, {"contrast": ("patient", "sibling")}, "No subject has 'sibling'"),
        (lambda table: table, {"covariates": "dose"}, "determine the tested column"),
        (lambda table: table, {"blocks": "sex"}, "makes 2 blocks"),
    ],
)
def test_a_bad_table_is_explained(study, change, options, message):
    with pytest.raises(InputError, match=message):
        quick(study[0], change(study[1]), "group", **options)


def test_a_fit_without_subjects_or_least_squares_is_refused(study):
    data = study[2][:400]
    with pytest.raises(InputError, match="no subjects in the fit"):
        quick(MODEL.set_params(subjects=None).fit(data))
    with pytest.raises(InputError, match="without `kernels`"):
        quick(MODEL.set_params(lags=3, kernels="cosine").fit(data))
    with pytest.raises(InputError, match="enough steps"):
        quick(MODEL.fit(data[191:209]))


@pytest.mark.slow
def test_a_fit_for_each_subject_gives_the_same(study):
    fit, table, data = study
    alone = {name: MODEL.set_params(subjects=None).fit(part) for name, part in data.groupby("segment")}
    pd.testing.assert_frame_equal(quick(alone, table, "group", fdr=1), quick(fit, table, "group", fdr=1))


@pytest.mark.slow
def test_an_edge_is_tested_in_the_subjects_who_have_its_series(study, tmp_path):
    data = study[2].copy()
    data[:200, 4] = np.nan
    quick(MODEL.fit(data), study[1], "group", output=tmp_path / "test.zarr")
    tests = gd.load(tmp_path / "test.zarr").tests
    assert list(tests["subjects"]) == list(16 - ((tests["source"] == 4) | (tests["target"] == 4)))


@pytest.mark.slow
def test_from_a_stored_scan_to_a_page(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    groups = {"$a$": Group(150, 0.1, size=8), "<script>": Group(200, weight=0.4, size=8)}
    data, table = cohort(groups, 1, voxels=True)
    table.to_csv("participants.tsv", sep="\t", index=False)
    fit = gd.LDS(n_states=5, subjects="segments").fit(data.assign_attrs(scan=True))
    fit.save("fit.zarr")
    status, _, error = glarp("group-test", "fit.zarr", "participants.tsv", "--test", "group", "-o", "t.zarr")
    assert status == 0
    assert "blood-flow" in error
    edges = gd.group_test(fit, table, "group")
    assert abs(edges["effect"][0]) == pytest.approx(0.3, abs=0.08)
    pd.testing.assert_frame_equal(gd.load("t.zarr").edges, edges)
    assert (
        glarp("report", "t.zarr", "-o", "page.html")[0] == glarp("export", "t.zarr", "-o", "tables")[0] == 0
    )
    page = (tmp_path / "page.html").read_text()
    assert "blood-flow" in page
    assert "&lt;script&gt; (8) minus $a$ (8)" in page
    assert len(pd.read_csv("tables/tests.csv")) == 25
    assert "glarp report" in glarp("edges", "t.zarr")[2]


@pytest.mark.slow
def test_fits_must_be_on_the_same_maps():
    data, table = cohort({"a": Group(150, size=5), "b": Group(150, weight=0.5, size=5)}, 0, voxels=True)
    runs = dict(list(data.groupby("segment")))
    first, second = (gd.LDS(n_states=5).fit(runs[name]) for name in ("sub-00", "sub-01"))
    with pytest.raises(InputError, match="maps of two are not those of one"):
        gd.group_test({"one": first, "two": second})
    together = quick(first.transform(data, subjects="segments"), table, "group", fdr=1)
    apart = quick({name: first.transform(run) for name, run in runs.items()}, table, "group", fdr=1)
    pd.testing.assert_frame_equal(apart, together, atol=1e-4)
    assert together["effect"].abs().max() > 0.25


@pytest.mark.slow
def test_short_censored_runs_make_no_difference_in_own_weights():
    """Plain least squares would put the short runs' own weights 0.04 lower."""
    groups = {"control": NULL["control"]._replace(size=60), "patient": Group(70, 0.1, size=60)}
    data, table = cohort(groups, 2)
    tests = gd.group_test(MODEL.fit(data), table, "group", fdr=1)
    assert tests["q_value"].min() > 0.05
    assert abs(tests.query("source == target")["effect"].mean()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lds", "glarp"])
def test_a_difference_of_two_tenths_is_found(model):
    best = all_tests(model, DIFFERENT, 3).iloc[0]
    assert (best["source"], best["target"]) == (0, 1)
    assert best["q_value"] < 0.05
    assert best["effect"] == pytest.approx(0.2, abs=0.06)
