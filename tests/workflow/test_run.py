import errno
import io
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.workflow import keys, run, steps
from glarp_dask.workflow.lock import locked
from glarp_dask.workflow.outputs import Outputs


def reasons(study):
    study.run("--dry-run")
    table = pd.read_csv(io.StringIO(study.out)).dropna()
    return dict(zip(table["task"], table["reason"], strict=True))


def test_nothing_is_fitted_twice_and_a_new_subject_costs_one_fit(study):
    study.add(*range(1, 21))
    study.run()
    assert len(study.fitted) == 20
    study.add(*range(1, 21))  # written again, with the same content
    study.run()
    assert (study.fitted, study.done()) == ([], [])
    study.add(21)
    study.run()
    assert (len(study.fitted), study.done()) == (1, ["counts/subject=21", "network/subject=21"])
    direct = gd.GLARP(family="poisson", penalty=0.02).fit(gd.read("data/07.csv"))
    np.testing.assert_allclose(gd.load("out/latest/network/subject=07.zarr").coef, direct.coef)


def test_a_dry_run_says_why_and_writes_nothing(study, monkeypatch):
    study.add(1, 2)
    assert set(reasons(study).values()) == {"it is new"}
    assert not Path("out").exists()
    study.run()
    assert reasons(study) == {}
    study.add(2, days=70)
    assert reasons(study) == {
        "counts/subject=02": "its files changed",
        "network/subject=02": "its input changed",
    }
    study.add(2)
    study.edit("0.02", "0.03")
    assert reasons(study) == dict.fromkeys(
        ["network/subject=01", "network/subject=02"], "its options changed"
    )
    monkeypatch.setattr(keys, "code_version", lambda: "later")
    assert reasons(study)["counts/subject=01"] == "glarp-dask changed"


def test_new_days_refit_from_the_last_fit_and_leave_the_old_run_alone(study):
    study.append("    warm_start: true\n")
    study.add(1, 2)
    study.run()
    first = study.latest()
    study.add(1, days=80)
    study.run()
    assert [given["start"]._dataset.attrs["n_steps"] for given in study.fitted] == [60]
    name = "network/subject=01"
    assert study.latest()["tasks"][name]["started_from"] == first["tasks"][name]["id"]
    old = gd.load(f"out/runs/{first['id']}/{name}.zarr")
    assert len(old._original_data()) == 60
    assert len(gd.load(f"out/latest/{name}.zarr")._original_data()) == 80


def test_side_files_count_by_content_and_a_project_can_move(study, monkeypatch, tmp_path):
    study.add(1)
    Path("allowed.csv").write_text("source,target\na,b\n")
    study.edit("penalty:", "allowed_edges: allowed.csv, penalty:")
    study.run()
    shutil.copytree(".", tmp_path.with_name(f"{tmp_path.name} [moved]"), symlinks=True)
    study.file = tmp_path.with_name(f"{tmp_path.name} [moved]") / "study.yaml"
    assert reasons(study) == {}
    study.file.with_name("allowed.csv").write_text("source,target\nb,a\n")
    assert reasons(study) == {"network/subject=01": "its files changed"}


def test_a_sidecar_counts_as_a_file_of_its_image(study):
    values = np.random.default_rng(0).normal(size=(2, 2, 2, 12))
    nib.save(nib.Nifti1Image(values, np.eye(4)), "sub-1_task-rest_bold.nii")
    Path("task-rest_bold.json").write_text('{"RepetitionTime": 2}')
    study.file.write_text("format_version: 1\noutput: out\nsteps: {scan: {read: sub-1_task-rest_bold.nii}}")
    study.run()
    Path("task-rest_bold.json").write_text('{"RepetitionTime": 3}')
    study.run()
    assert gd.read("out/latest/scan.zarr").attrs["step"] == 3


def test_one_failed_subject_does_not_stop_the_others(study):
    study.add(1, 2, 3)
    Path("data/02.csv").write_text("")
    study.append("  alike: {compare: network}\n")
    study.run(status=1)
    record = study.latest()
    assert (record["status"], record["counts"]) == ("partial", {"done": 5, "failed": 1, "skipped": 1})
    assert "02.csv is empty" in study.err
    assert list(gd.load("out/latest/alike.zarr").clusters["fit"]) == ["subject=01", "subject=03"]
    study.add(2)
    study.run()
    assert study.done() == ["counts/subject=02", "network/subject=02", "alike"]


def test_a_side_file_that_one_subject_lacks_fails_only_that_subject(study):
    study.add(1, 2)
    study.edit("[subject]", "[subject]\n    options: {mask: 'mask_{subject}.txt'}")
    study.run(status=2)
    assert "line 7" in study.err
    Path("mask_02.txt").write_text("1\n0\n1\n")
    study.run(status=1)
    assert study.done() == ["counts/subject=02", "network/subject=02"]


def test_two_steps_that_do_the_same_are_not_redone(study):
    study.add(1)
    study.append("  again: {read: data/01.csv}\n")
    study.run()
    study.run()
    assert study.done() == []


def test_a_step_without_a_result_or_a_full_disk_publishes_nothing(study, monkeypatch):
    study.add(1)
    study.run()
    before = study.latest()
    Path("data/01.csv").write_text("")
    study.run(status=1)
    assert "nothing was published" in study.err

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    study.add(1, days=70)
    monkeypatch.setattr(steps, "write_data", full)
    study.run(status=1)
    assert "Free some space" in study.err
    assert study.latest() == before
    assert Path("out/latest").resolve().name == before["id"]
    assert len(list(Path("out/store").iterdir())) == 2


def test_damaged_and_forced_results_are_made_again(study):
    study.add(1)
    study.run()
    next(Path("out/latest/network/subject=01.zarr/intercept/c").iterdir()).unlink()
    assert reasons(study) == {"network/subject=01": "its result is missing or damaged"}
    study.run()
    assert study.done() == ["network/subject=01"]
    study.run("--force", "counts")
    assert study.done() == ["counts/subject=01", "network/subject=01"]
    study.run("--force", "count", status=2)


def test_old_runs_go_with_the_results_that_only_they_used(study):
    study.edit("steps:", "keep: 2\nsteps:")
    study.add(2)
    for days in (50, 60, 70):
        study.add(1, days=days)
        study.run()
    runs = sorted(Path("out/runs").iterdir())
    assert [len(gd.read(folder / "counts/subject=01.zarr")) for folder in runs] == [60, 70]
    assert len(list(Path("out/store").iterdir())) == 6
    assert gd.load(runs[0] / "network/subject=02.zarr").coef.shape == (1, 3, 3)


def test_a_second_run_and_a_folder_of_other_things_are_refused(study):
    study.add(1)
    study.run("-o", "data", status=2)
    assert "no pipeline wrote" in study.err
    with locked(Outputs(str(Path("out").absolute()))):
        study.run(status=1)
    assert "Another run" in study.err
    assert study.fitted == []
    study.run()


def test_the_record_and_the_json_log(study):
    study.add(1)
    study.append("  made: {simulate: gev, options: {n_series: 2, seed: 7}}\n")
    study.run("--json-logs")
    lines = [json.loads(line) for line in study.err.splitlines()]
    assert [line["task"] for line in lines if line["event"] == "done"] == study.done()
    assert (lines[-1]["event"], lines[-1]["status"]) == ("end", "complete")
    record = study.latest()
    assert record["versions"]["numpy"] == np.__version__
    assert record["tasks"]["made"]["seeds"] == [7]
    assert record["tasks"]["network/subject=01"]["options"] == {"family": "poisson", "penalty": 0.02}
    assert list(record["tasks"]["counts/subject=01"]["files"]) == [str(Path("data/01.csv").absolute())]
    study.edit("glarp", "nothing")
    study.run("--json-logs", status=2)
    assert json.loads(study.err)["event"] == "error"


@pytest.mark.slow
def test_workers_give_the_same_results_and_start_only_for_work(study, on_workers, monkeypatch):
    study.add(1, 2, 3)
    Path("data/04.csv").write_text("")
    study.run(status=1)
    with on_workers():
        study.run("-o", "spread", status=1)
    assert study.fitted == []  # none in this process
    for subject in ("01", "02", "03"):
        here, there = (gd.load(f"{out}/latest/network/subject={subject}.zarr") for out in ("out", "spread"))
        np.testing.assert_allclose(there.coef, here.coef, atol=1e-10)
    Path("data/04.csv").unlink()
    monkeypatch.setattr(run, "placed", lambda _: pytest.fail("a cluster was started"))
    study.run("--workers", "2")
