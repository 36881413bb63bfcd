from contextlib import nullcontext

import dask
import dask.array
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glarp_dask import DataWarning, InputError
from glarp_dask._core.errors import warn
from glarp_dask.engine.blocks import cut, cut_by_work, series_blocks
from glarp_dask.engine.checkpoints import checkpoints_for, checkpoints_in
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.svd import block_svd
from glarp_dask.engine.tasks import fetch, hold, hold_blocks, map_blocks, stream_blocks, sum_blocks

VALUES = np.random.default_rng(0).standard_normal((30, 50))


def gram(block):
    values = block.load()
    return values @ values.T


@given(st.integers(1, 500), st.integers(1, 60))
def test_cut_covers_everything_once(size, most):
    parts = [range(size)[part] for part in cut(size, most)]
    assert [index for part in parts for index in part] == list(range(size))
    assert max(map(len, parts)) <= most


@given(st.integers(10, 30), st.integers(8, 50), st.integers(1, 3), st.booleans())
def test_sums_are_bit_for_bit_the_same_for_any_chunks_and_threads(rows, columns, threads, keep):
    lazy = dask.array.from_array(VALUES, chunks=(rows, columns))
    with dask.config.set(num_workers=threads):
        total = sum_blocks(gram, series_blocks(lazy, 7, keep=keep))
    np.testing.assert_allclose(total, VALUES @ VALUES.T, atol=1e-12)
    np.testing.assert_array_equal(total, sum_blocks(gram, series_blocks(dask.array.from_array(VALUES), 7)))


def test_workers_return_results_warnings_and_errors(on_workers):
    def task(number):
        if number < 0:
            raise InputError("negative")
        warn("look here")
        return sum(map_blocks(abs, [number, -number]))

    with on_workers():
        with pytest.warns(DataWarning, match="look here"):
            assert map_blocks(task, [1, 2, 3]) == [2, 4, 6]
        with pytest.raises(InputError, match="negative"):
            map_blocks(task, [-1])


def test_local_workers_listen_on_loopback_only(on_workers):
    with on_workers():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [
            each for process in processes if process.is_running() for each in process.net_connections()
        ]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize("start", [None, np.ones((30, 1))])
def test_block_svd_matches_lapack(start):
    matrix = VALUES * 0.7 ** np.arange(30)[:, None]
    found = block_svd(lambda block: block.load(), series_blocks(matrix, 9), n_rows=30, rank=3, start=start)
    left, values, right = np.linalg.svd(matrix)
    np.testing.assert_allclose(found.values, values[:3])
    np.testing.assert_allclose(
        found.left * found.values @ found.right.T, left[:, :3] * values[:3] @ right[:3], atol=1e-9
    )


def test_an_interrupted_loop_resumes_but_another_fit_does_not(tmp_path):
    steps = []

    def step(state, crash_at):
        if state["iteration"] == crash_at:
            raise KeyboardInterrupt
        steps.append(int(state["iteration"]))
        return {"x": state["x"] * 2}

    def fit(identity, crash_at=None):
        with checkpoints_in(tmp_path), checkpoints_for(lambda: identity):
            return iterate("loop", lambda: {"x": np.ones(2)}, lambda state: step(state, crash_at), 5)

    with dask.config.set({"glarp.checkpoint-seconds": 0}), pytest.raises(KeyboardInterrupt):
        fit("a", crash_at=3)
    result = fit("a")
    assert (steps, result["status"], list(result["x"])) == ([0, 1, 2, 3, 4], "iteration cap", [32, 32])
    fit("b")
    assert len(steps) == 10


def test_a_damaged_checkpoint_is_redone(tmp_path):
    calls = []

    def run():
        with checkpoints_in(tmp_path):
            return map_blocks(lambda n: calls.append(n) or {"x": np.full(99, n)}, [1, 2], resumable=True)

    run()
    damaged = sorted(tmp_path.iterdir())[1]
    content = bytearray(damaged.read_bytes())
    content[400] ^= 1
    damaged.write_bytes(content)
    assert [result["x"].sum() for result in run()] == [99, 198]
    assert sorted(calls) == [1, 2, 2]


def test_dask_knows_the_size_of_a_held_block(on_workers):
    with on_workers() as client:
        (block,) = series_blocks(dask.array.from_array(VALUES), keep=True)
        map_blocks(gram, [block])
        assert client.nbytes(summary=False)[block.key] > VALUES.nbytes


@pytest.mark.parametrize("chunks", [(30, 50), (7, 9)])
def test_a_lazy_block_loads_in_the_type_asked_for(chunks):
    (block,) = series_blocks(dask.array.from_array(VALUES, chunks) * 2)
    np.testing.assert_array_equal(block.load(np.float32), (VALUES * 2).astype(np.float32), strict=True)


def test_blocks_by_work_grow_in_number_with_its_root_and_keep_their_bounds():
    assert [len(cut_by_work(1000, seconds)) for seconds in (0, 0.06, 1, 16)] == [1, 4, 16, 63]
    assert len(cut_by_work(1000, 8, least=100)) == 10
    assert len(cut_by_work(1000, 0, least=100, most=50)) == 20
    assert cut_by_work(3, 1e6) == cut(3, 1)
    with dask.config.set(num_workers=64):
        assert len(cut_by_work(1000, 1)) == 16


@pytest.mark.slow
def test_held_blocks_serve_later_tasks_and_an_error_among_results_fetched_together_is_its_own(on_workers):
    for place in (nullcontext, on_workers):
        with place():
            held = hold_blocks(pow, range(40), 2)
            assert fetch(hold(sum, held)) == 39 * 40 * 79 // 6
            assert map_blocks(abs, held) == [number**2 for number in range(40)]
            results = stream_blocks(float, [*"123", "first", "4", "second"])
            assert [next(results) for _ in range(3)] == [1, 2, 3]
            with pytest.raises(ValueError, match="first"):
                next(results)
