"""Workers that differ from the coordinator: in their memory, their version or the paths that they see."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import nibabel
import numpy as np
import pytest
from distributed import Client

import glarp_dask as gd
from glarp_dask._core import limits
from glarp_dask.data.readers.images import read as images
from glarp_dask.data.readers.images.loading import Version
from glarp_dask.data.store import arrays
from glarp_dask.data.store.places import place_of
from glarp_dask.engine import turning
from glarp_dask.engine.clusters.connect import connect, local_cluster
from glarp_dask.engine.tasks import map_blocks, require_task_memory
from glarp_dask.engine.worker import _worker
from glarp_dask.workflow.attempt import carry_out
from glarp_dask.workflow.outputs import Outputs
from tests.engine.servers import running, until

pytestmark = pytest.mark.slow


@pytest.fixture
def small_worker():
    with connect(1, None, "1GB") as client:
        yield client


def test_sizes_are_checked_against_the_worker_and_a_paused_one_ends_the_wait(small_worker):
    require_task_memory(1e8, "the table", "")
    with pytest.raises(gd.InputError, match=r"need 1 GB .* within a worker's limit"):
        require_task_memory(1e9, "the table", "")

    def hoard(_):
        worker = _worker()
        worker.hoard = np.ones(int(8.6e8 - worker.monitor.get_process_memory()), np.uint8)

    map_blocks(hoard, [0])
    until(
        lambda: [each["status"] for each in small_worker.scheduler_info()["workers"].values()] == ["paused"]
    )
    with dask.config.set({"glarp.worker-timeout": 1}), pytest.raises(gd.RunError, match=r"paused.* its 1 GB"):
        map_blocks(abs, [1])


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.joinpath("step").mkdir(parents=True)
    (tmp_path / file).parent.joinpath("step", Path(file).name).write_text("max\n")
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "own").write_text(f"1:cpu,cpuacct:/other\n{line}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.available_memory() > 0
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.available_memory() == 0


def test_a_late_worker_of_another_version_is_refused(tmp_path):
    shutil.copytree(Path(gd.__file__).parent, tmp_path / "glarp_dask", ignore=shutil.ignore_patterns("*.nb?"))
    (tmp_path / "glarp_dask/_version.py").write_text("__version__ = '0.0.1'")
    with local_cluster(1, processes=False, protocol="tcp://") as cluster, Client(cluster) as client:
        assert map_blocks(abs, [-1]) == [1]
        words = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-nanny", "--no-dashboard"]
        command = sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *words
        with running(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}):
            client.wait_for_workers(2, timeout=120)
            with pytest.raises(gd.RunError, match=r"has glarp-dask 0\.0\.1"):
                map_blocks(abs, range(8))


def test_a_path_that_workers_cannot_see_is_named(counts, on_workers, tmp_path):
    data, absent = gd.read(counts), tmp_path / "absent"
    shutil.rmtree(counts)
    with pytest.raises(gd.InputError, match="replaced or removed"):
        data.compute()
    with on_workers():
        for use in (
            data.compute,
            lambda: gd.GLARP(family="poisson").fit(data),
            lambda: map_blocks(arrays._write_block, [place_of(absent)], "data", True, np.ones(1), (0,)),
            lambda: map_blocks(Version.of, [absent]),
            lambda: map_blocks(carry_out, [None], Outputs(str(absent))),
        ):
            with pytest.raises(gd.RunError, match=f"A worker on .* cannot see {tmp_path}"):
                use()


def test_scratch_files_of_reading_go_in_the_shared_folder(
    glarp, cluster_file, _shared_cluster, tmp_path, monkeypatch
):
    scan = np.random.default_rng(0).normal(100, 1, (4, 4, 4, 40)).astype(np.float32)
    nibabel.Nifti1Image(scan, np.eye(4)).to_filename(tmp_path / "scan.nii")
    made, mkdtemp = [], turning.tempfile.mkdtemp
    monkeypatch.setattr(images, "_LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(turning.tempfile, "mkdtemp", lambda **how: made.append(how["dir"]) or mkdtemp(**how))
    spec = cluster_file("scheduler", address=_shared_cluster.scheduler_address, shared_folder="shared")
    status, _, error = glarp(
        "fit", "gev", tmp_path / "scan.nii", "-o", tmp_path / "scan.zarr", "--cluster", spec
    )
    assert (status, made) == (0, [tmp_path / "shared"]), error


FORKED = """
import os, signal, sys
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.engine.tasks import map_blocks

def look(_):
    return os.getpid(), getattr(sys, "mark", None)

sys.mark, where = "inherited", Placement(workers=1)
where.prepare()
with placed(where):
    ((first, mark),) = map_blocks(look, [0])
    os.kill(first, signal.SIGKILL)
    ((second, _),) = map_blocks(look, [0])
print(mark, len({os.getpid(), first, second}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are spawned there")
def test_a_command_forks_its_workers_replaces_a_dead_one_and_leaves_no_process():
    # Its output is closed only when the fork server has ended too.
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["inherited", "3"], done.stderr
