import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.data.regressors import regressors_of
from glarp_dask.data.series import as_series

pytestmark = pytest.mark.slow  # importing nilearn takes seconds

EVENTS = pd.DataFrame({"onset": [4, 30.5, 60], "duration": [10, 0.5, 8], "trial_type": ["a/b", "01", "a/b"]})


@pytest.fixture
def runs(tmp_path):
    paths = [tmp_path / f"run-{number}.csv" for number in (1, 2)]
    for seed, path in enumerate(paths):
        pd.DataFrame(np.random.default_rng(seed).normal(size=(50, 3)), columns=[*"pqr"]).to_csv(
            path, index=False
        )
    return paths


def written(path, events):
    events.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def test_regressors_are_nilearns_and_survive_stores_and_slices(runs, tmp_path, glarp):
    from nilearn.glm.first_level import make_first_level_design_matrix

    files = [written(tmp_path / "1.tsv", EVENTS), written(tmp_path / "2.tsv", EVENTS[:1])]
    data = gd.read(runs, tr=2, events=files)
    table = regressors_of(data)
    design = make_first_level_design_matrix(np.arange(50) * 2.0, EVENTS, drift_model=None)
    np.testing.assert_allclose(table[:50], design[["01", "a/b"]], atol=1e-6)
    assert not table["01"][50:].any()
    glarp("ingest", *runs, "--tr", 2, "--events", ",".join(map(str, files)), "-o", tmp_path / "scan.zarr")
    pd.testing.assert_frame_equal(regressors_of(gd.read(tmp_path / "scan.zarr")), table)
    np.testing.assert_array_equal(regressors_of(as_series([data[:20], data[60:]])), table.drop(range(20, 60)))


def test_regressors_lose_the_drifts_that_the_data_lose(runs, tmp_path):
    events = written(tmp_path / "events.tsv", EVENTS)
    raw = regressors_of(gd.read(runs[0], tr=2, events=events))
    (3 * raw).set_axis(["p", "q"], axis=1).to_csv(runs[0], index=False)
    data = gd.read(runs[0], tr=2, events=events, high_pass=0.02, dummy_scans=2)
    assert np.isfinite(regressors_of(data)).all(axis=None)
    np.testing.assert_allclose(data[2:], 3 * regressors_of(data)[2:], atol=1e-5)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EVENTS, {}, "Give 'tr'"),
        (EVENTS, {"tr": 2, "every": 4}, "Leave out 'every'"),
        (EVENTS.drop(columns="duration"), {"tr": 2}, "should have the columns"),
        (EVENTS.assign(onset=["1", "soon", "3"]), {"tr": 2}, "soon"),
        (EVENTS.assign(duration=-1), {"tr": 2}, "0 or more"),
        (EVENTS.assign(onset=4000), {"tr": 2}, "No event"),
    ],
)
def test_bad_events_are_refused(runs, tmp_path, events, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.read(runs, events=written(tmp_path / "events.tsv", events), **options)


def test_incomplete_events_are_reported(runs, tmp_path):
    events = EVENTS.assign(duration=[None, 1, 1], trial_type=["a", None, "a"])
    with pytest.warns(gd.DataWarning) as caught:
        data = gd.read(runs, tr=2, events=written(tmp_path / "events.tsv", events))
    assert list(regressors_of(data)) == ["a"]
    assert [str(warning.message)[:18] for warning in caught] == ["Events without an ", "Events without a d"]
