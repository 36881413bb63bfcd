"""The real dask-kubernetes client and the shipped manifest, against a mock API server."""

import os
import pwd
import re
import signal
import sys
from pathlib import Path

import pytest

from glarp_dask import InputError, RunError
from glarp_dask.engine.clusters.connect import connect, local_cluster
from glarp_dask.engine.tasks import map_blocks
from tests.engine.kubernetes_api import kubernetes_api
from tests.engine.servers import running, until

CLUSTER = Path(__file__).parents[2] / "cluster"
MANIFEST = (CLUSTER / "kubernetes/dask-cluster.yaml").read_text()

# All clusters of the mock lead to one scheduler.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Scheduler already contains")]


@pytest.fixture(scope="module")
def _api(tmp_path_factory):
    """One server for all tests, since the client remembers its first."""
    pytest.importorskip("dask_kubernetes")
    kubeconfig = tmp_path_factory.mktemp("kubernetes") / "config"
    with (
        kubernetes_api(kubeconfig) as api,
        local_cluster(1, processes=False, protocol="tcp://") as cluster,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("KUBECONFIG", str(kubeconfig))
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        api.scheduler_port = cluster.scheduler.port
        yield api


@pytest.fixture
def api(_api):
    _api.clusters, _api.created, _api.pod_phase, _api.allows = {}, [], "Running", True
    return _api


@pytest.fixture
def spec(cluster_file, tmp_path):
    def write(manifest=MANIFEST, wait=60):
        (tmp_path / "manifest.yaml").write_text(manifest)
        return cluster_file("kubernetes", manifest="manifest.yaml", wait=wait)

    return write


def test_two_runs_have_a_cluster_each(api, spec):
    with connect(None, spec()):
        (first,) = api.clusters
        with connect(None, spec()):
            assert len(api.clusters) == 2
        assert list(api.clusters) == [first]
        assert map_blocks(abs, [-1, -2]) == [1, 2]
    assert not api.clusters


def test_a_cluster_of_a_fixed_name_is_neither_joined_nor_deleted_by_a_second_run(api, spec):
    fixed = spec(MANIFEST.replace("generateName: glarp-", "name: glarp"))
    with connect(None, fixed):
        with pytest.raises(RunError, match=r"glarp exists already.*generateName"), connect(None, fixed):
            pass
        assert list(api.clusters) == ["glarp"]
    assert not api.clusters


def test_a_user_without_a_name_can_start_a_cluster(api, spec, monkeypatch):
    for name in ("LOGNAME", "USER", "LNAME", "USERNAME"):
        monkeypatch.setenv(name, "")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    with connect(None, spec()):
        assert map_blocks(abs, [-1]) == [1]


def test_the_image_names_its_user():
    text = (CLUSTER / "Containerfile").read_text()
    assert re.search(r"useradd --uid (\d+)", text)[1] == re.search(r"(?m)^USER (\d+)", text)[1]


def test_a_scheduler_that_never_runs_is_given_up_and_deleted(api, spec):
    api.pod_phase = "Pending"
    with pytest.raises(RunError, match="did not run within 2 s"), connect(None, spec(wait=2)):
        pass
    assert (len(api.created), api.clusters) == (1, {})


def test_a_refusal_is_passed_on(api, spec):
    api.allows = False
    with pytest.raises(RunError, match=r"forbidden.*rights"), connect(None, spec()):
        pass


def test_a_manifest_without_a_name_is_explained(api, spec):
    nameless = spec(MANIFEST.replace("generateName", "title"))
    with pytest.raises(InputError, match="should have `metadata` with"), connect(None, nameless):
        pass


@pytest.mark.parametrize("phase", ["Pending", "Running"])
def test_sigterm_deletes_the_cluster(phase, api, spec, tmp_path):
    api.pod_phase, working = phase, tmp_path / "working"
    script = (
        "import sys, time; from glarp_dask.engine.clusters.connect import connect\n"
        "with connect(None, sys.argv[1]): open(sys.argv[2], 'w').close(); time.sleep(600)"
    )
    with running(sys.executable, "-c", script, spec(), working) as run:
        until(lambda: run.poll() is not None or (api.clusters if phase == "Pending" else working.exists()))
        run.terminate()
        assert run.wait(60) == 128 + signal.SIGTERM
    assert (len(api.created), api.clusters) == (1, {})
