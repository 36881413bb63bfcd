"""Blocks finish in any order: each is saved at once, none waits for another, and the results keep theirs."""

import time
from contextlib import nullcontext

import dask
import numpy as np
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask import DataWarning
from glarp_dask._core.errors import warn
from glarp_dask.engine import ordering
from glarp_dask.engine.checkpoints import Checkpoint, checkpoints_in
from glarp_dask.engine.tasks import map_blocks, stream_blocks
from tests.engine.servers import until


@pytest.fixture(autouse=True)
def _two_threads():
    with dask.config.set(num_workers=2):
        yield


def first_is_last(number, folder, awaited, fails):
    """Block 0 ends only once nine files match `awaited`."""
    (folder / f"{number}.ran").touch()
    if number == 0:
        until(lambda: len(list(folder.glob(awaited))) >= 9, seconds=30, pause=0.01)
        if fails:
            raise ValueError("the run ends here")
    return {"x": np.full(3, number)}


@pytest.mark.parametrize("where", ["threads", pytest.param("workers", marks=pytest.mark.slow)])
@pytest.mark.parametrize("run", [map_blocks, stream_blocks])
def test_only_the_unfinished_block_is_redone(run, where, tmp_path, request):
    with request.getfixturevalue("on_workers")() if where == "workers" else nullcontext():
        with checkpoints_in(tmp_path), pytest.raises(ValueError, match="ends here"):
            list(run(first_is_last, range(16), tmp_path, "*.npz", True, resumable=True))
        saved = {int(path.stem.split("-")[1]) for path in tmp_path.glob("*.npz")}
        for path in tmp_path.glob("*.ran"):
            path.unlink()
        with checkpoints_in(tmp_path):
            results = list(run(first_is_last, range(16), tmp_path, "*.npz", False, resumable=True))
    assert [list(result) for result in results] == [["x"]] * 16
    assert [result["x"][0] for result in results] == list(range(16))
    assert len(saved) >= 9
    assert {int(path.stem) for path in tmp_path.glob("*.ran")} == set(range(16)) - saved


def test_a_slow_first_block_does_not_stall_a_stream(tmp_path):
    results = stream_blocks(first_is_last, range(12), tmp_path, "*.ran", False)
    assert [result["x"][0] for result in results] == list(range(12))


def test_large_results_do_not_pile_up_behind_a_slow_block(monkeypatch):
    monkeypatch.setattr(ordering, "_MOST_WAITING_BYTES", 100)
    started = []

    def task(number):
        started.append(number)
        time.sleep(0.2 * (number == 0))
        return len(started), np.zeros(100)

    assert next(stream_blocks(task, range(50)))[0] <= 4


def test_large_results_wait_in_their_checkpoints(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ordering, "_MOST_WAITING_BYTES", 0)
    with checkpoints_in(tmp_path), caplog.at_level("INFO", "glarp_dask"):
        results = list(stream_blocks(first_is_last, range(12), tmp_path, "*.npz", False, resumable=True))
    assert [result["x"][0] for result in results] == list(range(12))
    assert "Resuming" not in caplog.text


def test_the_error_of_the_earliest_block_is_raised():
    def task(number):
        time.sleep(0.1 * (number == 0))
        raise ValueError(f"block {number}")

    with pytest.raises(ValueError, match="block 0"):
        map_blocks(task, range(4))


def test_a_saved_block_repeats_its_warnings(tmp_path):
    for task in (lambda _: warn("look here") or {}, pytest.fail):
        with checkpoints_in(tmp_path), pytest.warns(DataWarning, match="look here"):
            assert map_blocks(task, [0], resumable=True) == [{}]


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["auto", True])
def test_a_tuned_fit_that_is_cut_short_redoes_only_its_unsaved_blocks(pool, tmp_path, monkeypatch):
    data, model = gd.simulate("glarp", n_series=64, n_steps=300).data, gd.GLARP(family="poisson", pool=pool)
    saved, save, most = [], Checkpoint.save, np.inf

    def counted(checkpoint, state, part=0):
        if len(saved) >= most:
            raise KeyboardInterrupt
        saved.append(part)
        save(checkpoint, state, part)

    def fit(folder):
        saved.clear()
        with checkpoints_in(tmp_path / folder):
            return model.fit(data)._dataset

    monkeypatch.setattr(Checkpoint, "save", counted)
    whole, n_blocks = fit("whole"), len(saved)
    most = n_done = int(0.7 * n_blocks)
    with pytest.raises(KeyboardInterrupt):
        fit("cut")
    most = np.inf
    xr.testing.assert_identical(fit("cut"), whole)
    assert 0 < len(saved) == n_blocks - n_done < n_blocks
