import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.models.lds.study.simulator import SOURCE, TARGET, draw_cohort
from glarp_dask.models.lds.study.tree import write_run

SMALL = {"n_series": 200, "n_states": 2, "n_steps": 20}


def test_a_run_depends_on_neither_the_cohorts_size_nor_other_runs():
    few, many = draw_cohort(n_subjects=2, **SMALL), draw_cohort(n_subjects=9, n_runs=3, **SMALL)
    np.testing.assert_array_equal(few.run(1), many.run(1))
    assert not np.allclose(many.run(1), many.run(1, 1))


def test_least_squares_finds_the_planted_weights():
    cohort = draw_cohort(**SMALL | {"n_steps": 5000, "variation": 0})
    for subject, weight in enumerate([0.1, 0.4]):
        states = cohort.run(subject) @ np.linalg.pinv(cohort.loadings).T
        transition = np.linalg.lstsq(states[:-1], states[1:])[0].T
        assert transition[TARGET, SOURCE] == pytest.approx(weight, abs=0.05)
    assert np.count_nonzero(np.diff(cohort.group_transitions, axis=0)) == 1


@pytest.mark.parametrize("name", ["run.nii", "run.dtseries.nii"])
def test_a_written_run_reads_back(name, tmp_path):
    frames = 100 + draw_cohort(**SMALL).run(0)
    write_run(frames, tmp_path / name)
    data = gd.read(tmp_path / name)
    np.testing.assert_array_equal(data, frames)
    assert data.attrs["step"] == 2


def test_the_command_writes_a_tree_and_replaces_nothing_else(glarp, tmp_path):
    command = ["simulate", "cohort", "-o", tmp_path / "study", "--n-subjects", 2, "--n-steps", 30]
    for _ in range(2):
        assert glarp(*command)[0] == 0
    people = pd.read_csv(tmp_path / "study/participants.tsv", sep="\t")
    assert list(people["group"]) == ["control", "patient"]
    data = gd.read(tmp_path / "study", confounds=tmp_path / "study/*/func/*.tsv")
    assert data.shape == (60, 1000)
    assert list(data["subject"].values[[0, -1]]) == ["01", "02"]
    (tmp_path / "study/notes.txt").write_text("mine")
    assert glarp(*command)[0] == 2
    assert (tmp_path / "study/notes.txt").exists()
