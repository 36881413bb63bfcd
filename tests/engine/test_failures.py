"""Whatever dies, a fit gives the undisturbed answer or one clear error."""

import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import glarp_dask as gd
from glarp_dask._core.errors import RunError
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine import blocks
from glarp_dask.engine.checkpoints import Checkpoint, checkpoints_in
from glarp_dask.engine.clusters.connect import connect, local_cluster
from glarp_dask.engine.remote import Remote
from glarp_dask.engine.tasks import map_blocks
from tests.engine.servers import BIN, await_port, free_port, running, until

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

FITS = {
    "glarp": (gd.GLARP(family="poisson"), {"n_series": 64, "n_steps": 300}),
    "lds": (
        gd.LDS(n_states=3, penalty=1, max_iter=6),
        {"n_series": 60, "n_steps": 100, "n_states": 3, "design": "paper"},
    ),
    "lowrank": (
        gd.LowRankGLARP(family="gaussian", penalty=0.05, rank_penalty=0.1, max_iter=4),
        {"n_series": 24, "n_steps": 200},
    ),
    "sparse-gev": (gd.SparseGEV(penalty=0.05, max_iter=4), {"n_series": 12, "n_steps": 100}),
}


def assert_same_fit(one, other):
    xr.testing.assert_identical(one._dataset, other._dataset)


@pytest.fixture(scope="module")
def mortal_cluster():
    with local_cluster(2) as cluster:
        yield cluster


def kill_the_fullest_worker(client):
    held = client.has_what()
    victim = max(held, key=lambda address: len(held[address]))
    assert held[victim]
    os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
    return victim


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_killed_worker_changes_nothing(name, mortal_cluster, tmp_path, monkeypatch):
    model, size = FITS[name]
    write_data(gd.simulate(name, **size).data, tmp_path / "data.zarr")
    data = gd.read(tmp_path / "data.zarr")
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", data.size // 3)
    result, waits, killed = Remote.result, [], []

    def wait(remote, future):
        waits.append(None)
        value = result(remote, future)
        if len(waits) == fatal:
            killed.append(kill_the_fullest_worker(remote.client))
        return value

    monkeypatch.setattr(Remote, "result", wait)
    with Client(mortal_cluster) as client:
        fatal = None
        undisturbed = model.fit(data)
        fatal = len(waits) + len(waits) // 2
        disturbed = model.fit(data)
        assert len(waits) > fatal
        until(lambda: killed[0] not in client.nthreads())
    assert_same_fit(disturbed, undisturbed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("glarp", {"n_series": 160, "n_steps": 10_000}, "--family poisson"),
        (
            "lds",
            {"n_series": 40, "n_steps": 200, "design": "paper"},
            "--n-states 4 --penalty 1 --max-iter 60 --tol 0",
        ),
        ("lowrank", {"n_series": 40, "n_steps": 500}, "--family poisson"),
        ("sparse-gev", {"n_series": 20, "n_steps": 300}, ""),
    ],
)
def test_a_killed_glarp_fit_resumes(name, size, options, glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(gd.simulate(name, **size).data, "data.zarr")
    words, saved = ["fit", name, "data.zarr", *options.split(), "-o"], Path(".fit.zarr.checkpoints")
    often = os.environ | {"DASK_GLARP__CHECKPOINT_SECONDS": "0"}
    with running(BIN / "glarp", *words, "fit.zarr", env=often) as first:
        until(lambda: first.poll() is not None or any(saved.glob("*.npz")), pause=0.002)
    assert first.returncode == -signal.SIGKILL
    assert not Path("fit.zarr").exists()

    status, _, said = glarp(*words, "fit.zarr")
    assert (status, "Resuming" in said, saved.exists()) == (0, True, False)
    assert "Resuming" not in glarp(*words, "undisturbed.zarr")[2]
    assert_same_fit(gd.load("fit.zarr"), gd.load("undisturbed.zarr"))


def test_no_flipped_bit_of_a_checkpoint_goes_unnoticed(tmp_path):
    with checkpoints_in(tmp_path):
        checkpoint = Checkpoint("loop")
    checkpoint.save({"x": np.arange(3), "status": "done"})
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    assert list(checkpoint.restore()["x"]) == [0, 1, 2]
    for at in range(len(whole)):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert checkpoint.restore() is None


def test_a_full_disk_ends_a_fit_and_spares_the_last_result(fit_counts, monkeypatch):
    assert fit_counts("--penalty", 0.1)[0] == 0
    opened = Path.open

    def on_full_disk(path, *arguments, **options):
        return opened(Path("/dev/full") if path.suffix == ".part" else path, *arguments, **options)

    monkeypatch.setattr(Path, "open", on_full_disk)
    status, _, error = fit_counts("--penalty", 0.2)
    assert (status, error.count("Error"), "No space left on device" in error) == (1, 1, True)
    assert gd.load("fit.zarr").model.penalty == 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("damage", "message"), [("delete", "missing"), ("flip", "fails its checksum")])
def test_a_damaged_chunk_ends_a_fit_on_workers(damage, message, counts, fit_counts, mortal_cluster):
    chunk = Path(counts, "data/c/0/0")
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.unlink() if damage == "delete" else chunk.write_bytes(content)
    status, _, error = fit_counts("--cluster", mortal_cluster.scheduler_address)
    assert (status, message in error, Path("fit.zarr").exists()) == (2, True, False)


@contextmanager
def within(seconds):
    began = time.monotonic()
    yield
    assert time.monotonic() - began < seconds


@pytest.mark.parametrize("port", ["closed", "silent"])
def test_an_unreachable_scheduler_is_given_up(port, fit_counts):
    with socket.socket() as held, dask.config.set({"glarp.connect-timeout": 1}), within(30):
        held.bind(("127.0.0.1", 0))
        if port == "silent":
            held.listen()
        status, _, error = fit_counts("--cluster", f"127.0.0.1:{held.getsockname()[1]}")
    assert (status, "No Dask scheduler let us in" in error) == (1, True)


def test_a_cluster_without_workers_is_given_up(fit_counts, cluster_file):
    with local_cluster(0) as empty, within(30):
        spec = cluster_file("scheduler", address=empty.scheduler_address, wait=1)
        status, _, error = fit_counts("--cluster", spec)
    assert (status, "no worker for 1 s" in error) == (1, True)


def test_dask_arrays_do_not_wait_for_workers_for_ever_either():
    with local_cluster(0) as empty, Client(empty) as client, Remote(client).chosen():  # noqa: SIM117
        with dask.config.set({"glarp.worker-timeout": 0.5}), pytest.raises(RunError, match="no worker"):
            dask.array.ones(4, chunks=2).sum().compute()


@pytest.mark.slow
def test_a_frozen_and_then_killed_scheduler_ends_the_wait():
    port = free_port()
    words = ["--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"]
    with running(BIN / "dask", "scheduler", *words, stderr=subprocess.DEVNULL) as scheduler:
        await_port(scheduler, port)
        with Client(f"127.0.0.1:{port}", timeout=5) as client, Remote(client).chosen():
            scheduler.send_signal(signal.SIGSTOP)
            try:
                with (
                    dask.config.set({"glarp.worker-timeout": 0.5, "glarp.connect-timeout": 0.5}),
                    pytest.raises(RunError, match="answered"),
                ):
                    map_blocks(abs, [1])
            finally:
                scheduler.kill()
            with within(30), pytest.raises(RunError, match="was lost"):
                map_blocks(abs, [1])


@pytest.mark.slow
def test_a_task_may_fail_with_a_network_error_of_its_own(mortal_cluster):
    def task(_):
        raise ConnectionResetError("the bucket")

    with connect(None, mortal_cluster.scheduler_address), pytest.raises(ConnectionResetError, match="bucket"):
        map_blocks(task, [1])
