"""From scans to shared maps, each subject's graph and a test across subjects."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.models.lds.study.simulator import draw_cohort
from glarp_dask.models.lds.study.tree import write_run
from glarp_dask.workflow.pipeline import load_pipeline

PIPELINE = """\
format_version: 1
output: out
steps:
  scans:
    read: data/{subject}/{visit}.nii
    for_each: [subject]
  shared:
    fit: scans
    gather: subject
    first: 3
    model: lds
    options: {n_states: 2, subjects: subject}
  graphs:
    transform: scans
    maps: shared
  mean:
    group_test: graphs
    options: {fdr: 1, permutations: 100}
"""


def add(*subjects):
    cohort = draw_cohort(n_series=125, n_states=2, n_steps=40)
    for subject in subjects:
        Path(f"data/p{subject}").mkdir()
        for visit in range(2):
            write_run(100 + cohort.run(subject, visit), f"data/p{subject}/v{visit}.nii")


@pytest.fixture
def cohort(study):
    study.file.write_text(PIPELINE)
    add(1, 2, 3, 4)
    return study


@pytest.mark.slow
def test_a_new_subject_costs_that_subjects_work_and_changes_nobody_elses_result(cohort):
    cohort.run()
    shared, before = gd.load("out/latest/shared.zarr"), cohort.latest()["tasks"]
    assert list(shared._dataset["subject"].values) == ["p1", "p2", "p3"]
    add(5)
    cohort.run()
    assert cohort.done() == ["scans/subject=p5", "graphs/subject=p5", "mean"]
    after = cohort.latest()["tasks"]
    assert [name for name in before if before[name]["id"] != after[name]["id"]] == ["mean"]
    np.testing.assert_allclose(gd.load("out/latest/graphs/subject=p5.zarr").loadings, shared.loadings)
    assert list(gd.load("out/latest/mean.zarr").subjects["subject"]) == ["p1", "p2", "p3", "p4", "p5"]

    shutil.copytree("out/latest/shared.zarr", "atlas.zarr")
    tests = gd.load("out/latest/mean.zarr").tests
    cohort.edit("maps: shared", "maps: atlas.zarr")
    cohort.run()
    assert "graphs/subject=p1" in cohort.done()
    np.testing.assert_allclose(gd.load("out/latest/mean.zarr").tests["effect"], tests["effect"], atol=1e-4)


@pytest.mark.slow
def test_subjects_may_differ_in_their_masks_but_not_in_their_grids(cohort):
    for file in [*Path("data/p1").iterdir(), *Path("data/p4").iterdir()]:
        image = nib.load(file, mmap=False)
        values, affine = image.get_fdata(), image.affine.copy()
        values[0], affine[0, 3] = 0, 5 * (file.parent.name == "p4")
        nib.Nifti1Image(values, affine, image.header).to_filename(file)
    cohort.run(status=1)
    tasks = cohort.latest()["tasks"]
    assert "lacks 25 of the fit's 125 voxels" in str(tasks["graphs/subject=p1"]["warnings"])
    assert "not on the grid of the fit" in tasks["graphs/subject=p4"]["error"]
    own, shared = (gd.load(f"out/latest/{name}.zarr").loadings for name in ("graphs/subject=p1", "shared"))
    assert own.identical(shared)
    cohort.edit("first: 3", "first: 4")
    cohort.run(status=1)
    assert "scans/subject=p4 is not on the grid of scans/subject=p1" in cohort.err


def test_the_labels_of_paths_and_of_tasks_are_stored_with_the_data(cohort):
    made = (
        "  made: {simulate: glarp, for_each: {subject: [7]}, options: {family: poisson, seed: '{subject}'}}\n"
    )
    cohort.file.write_text(PIPELINE.partition("  shared")[0].replace("    for_each: [subject]\n", "") + made)
    cohort.run()
    data = gd.read("out/latest/scans.zarr")
    assert list(data["subject"].values[::80]) == ["p1", "p2", "p3", "p4"]
    assert list(data["visit"].values[:80:40]) == ["v0", "v1"]
    assert set(gd.read("out/latest/made/subject=7.zarr")["subject"].values) == {"7"}


def test_each_fit_of_maps_gets_its_own_transforms_and_test(cohort):
    cohort.edit("first: 3", "for_each: {subject: [p2, p4], n_states: [2, 3]}")
    cohort.append("    for_each: [n_states]\n")
    steps = load_pipeline(cohort.file).steps
    assert [task.needs for task in steps["shared"].tasks] == [("scans/subject=p2", "scans/subject=p4")] * 2
    assert steps["graphs"].tasks[1].needs == ("scans/subject=p1", "shared/n_states=3")
    assert [len(task.needs) for task in steps["mean"].tasks] == [4, 4]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("gather: subject", "gather: person", "line 9: The input has no label 'person'"),
        ("    gather: subject\n", "", "Name the label to gather"),
        ("first: 3", "first: many", "line 10: 'first' should be the number"),
        ("maps: shared", "maps: scans", "line 15: 'maps' should name a fit step"),
        ("maps: shared", "maps: absent.nii", "line 15: No file matches"),
        ("    maps: shared\n", "", "Give 'maps'"),
        ("for_each: [subject]", "for_each: [subject, visit]", "several fits, which differ in 'visit'"),
        ("group_test: graphs", "group_test: graphs\n    table: absent.tsv", "line 18: No file matches"),
    ],
)
def test_mistakes_are_named_before_any_work(cohort, old, new, words):
    cohort.edit(old, new)
    cohort.run(status=2)
    assert words in cohort.err
