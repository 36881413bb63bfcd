import json
import os
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Security

import glarp_dask as gd
from glarp_dask.cli import shared
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine import remote
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.clusters.connect import connect, local_cluster
from glarp_dask.engine.clusters.specs import read_spec
from glarp_dask.engine.remote import Remote
from glarp_dask.engine.tasks import map_blocks
from tests.engine import servers
from tests.engine.servers import BIN, addresses, listeners, program, running

CLUSTER = Path(__file__).parents[2] / "cluster"
SLURM = "format_version: 1\nkind: slurm\nworkers: 2\nmemory: 4GB\ninterface: lo\n"


def assert_fitted_as_here(data):
    here = gd.GLARP(family="poisson").fit(gd.read(data))
    assert np.count_nonzero(here.coef)
    np.testing.assert_allclose(gd.load("fit.zarr").coef, here.coef, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("where", "expected"), [([], set()), (["--workers", "1"], {"127.0.0.1"})])
def test_a_local_run_listens_on_loopback_or_not_at_all(where, expected, counts):
    seen = set()
    with running(
        BIN / "glarp", "fit", "glarp", counts, "-o", "fit.zarr", "--family", "poisson", *where
    ) as run:
        while run.poll() is None:
            seen |= addresses(run.pid)
            time.sleep(0.1)
    assert (run.returncode, seen) == (0, expected)


def test_a_tls_cluster_admits_only_its_own_certificate(fit_counts, cluster_file, tmp_path):
    program("openssl")
    for folder in ("ours", "theirs"):
        subprocess.run(["bash", CLUSTER / "certificates.sh", folder], check=True, capture_output=True)
    ours = {name: str(tmp_path / f"ours/{name}.pem") for name in ("ca", "cert", "key")}
    roles = {
        f"tls_{role}_{part}": ours[part]
        for role in ("scheduler", "worker", "client")
        for part in ("cert", "key")
    }
    security = Security(require_encryption=True, tls_ca_file=ours["ca"], **roles)
    with local_cluster(1, security=security, protocol="tls://", processes=False) as cluster:
        address = cluster.scheduler_address

        def attempt(address, **files):
            return fit_counts("--cluster", cluster_file("scheduler", address=address, **files))

        with dask.config.set({"glarp.connect-timeout": 2}):
            assert attempt(address, ca=ours["ca"], cert="theirs/cert.pem", key="theirs/key.pem")[0] == 1
            assert attempt(address.replace("tls:", "tcp:"))[0] == 1
        assert "needs a certificate" in attempt(address)[2]
        assert "cannot be used" in attempt(address, **ours | {"key": "theirs/key.pem"})[2]
        assert not cluster.scheduler.task_prefixes
        assert attempt(address, **ours)[0] == 0
        assert cluster.scheduler.task_prefixes


def test_a_local_cluster_with_tls_refuses_a_client_without_a_certificate(cluster_file):
    with connect(None, cluster_file("local", workers=1, tls=True)) as client:
        host, port = client.scheduler.address.removeprefix("tls://").split(":")
        context = ssl.create_default_context(cadata=client.security.tls_ca_file)
        context.check_hostname = False
        with context.wrap_socket(socket.create_connection((host, port), timeout=60)) as channel:
            try:
                greeting = channel.recv(1)  # a scheduler speaks first
            except (ssl.SSLError, ConnectionError):
                greeting = b""
        assert greeting == b""
        assert map_blocks(abs, [-1]) == [1]


@pytest.mark.slow
def test_a_gateway_runs_a_fit(counts, fit_counts, cluster_file, tmp_path, monkeypatch):
    pytest.importorskip("dask_gateway")
    seen, result = set(), Remote.result
    with servers.gateway(tmp_path) as (address, pid):

        def watched(self, future):
            value = result(self, future)
            seen.update(seen or listeners(pid))
            return value

        def attempt(password):
            with dask.config.set({"gateway.auth.kwargs": {"username": "lab", "password": password}}):
                spec = cluster_file("gateway", address=address, workers=1, options={"worker_cores": 1})
                return fit_counts("--cluster", spec)

        monkeypatch.setattr(Remote, "result", watched)
        status, _, error = attempt("mistaken")
        assert (status, "did not start a cluster" in error, "mistaken" in error) == (1, True, False)
        status, _, error = attempt("sesame")
        assert status == 0, error
    assert {address for address, _ in seen} == {"127.0.0.1"}
    assert_fitted_as_here(counts)


def test_workers_of_another_version_are_refused(fit_counts, _shared_cluster, monkeypatch):
    monkeypatch.setattr(remote, "__version__", "0.0.1")
    status, _, error = fit_counts("--cluster", _shared_cluster.scheduler_address)
    assert (status, f"has glarp-dask {gd.__version__}. Install version 0.0.1" in error) == (1, True)


@pytest.mark.slow
def test_large_data_in_memory_reach_workers_by_the_disk(
    glarp, counts, cluster_file, _shared_cluster, monkeypatch
):
    gd.read(counts).to_pandas().to_csv("counts.csv")
    monkeypatch.setattr(shared, "_LARGEST_SENT_BYTES", 0)
    monkeypatch.setattr("glarp_dask.engine.blocks._MOST_BYTES_WITH_A_TASK", 0)  # so that every block shows
    sent, share = [], Remote.share
    monkeypatch.setattr(Remote, "share", lambda self, value: sent.append(type(value)) or share(self, value))
    spec = cluster_file("scheduler", address=_shared_cluster.scheduler_address, shared_folder="shared")
    words = ("counts.csv", "--time", "time", "-o", "fit.zarr", "--family", "poisson", "--cluster", spec)
    assert glarp("fit", "glarp", *words)[0] == 0
    assert SeriesBlock not in sent, "data were sent in the graph"
    assert Path("shared").is_dir()
    assert not list(Path("shared").rglob("*.zarr"))
    assert_fitted_as_here(counts)
    assert gd.load("fit.zarr")._original_data().attrs["source"]["paths"] == [
        str(Path("counts.csv").resolve())
    ]
    monkeypatch.setattr(shared, "_LARGEST_SENT_BYTES", 10**9)
    assert glarp("fit", "glarp", *[word if word != "fit.zarr" else "small.zarr" for word in words])[0] == 0
    assert SeriesBlock in sent, "small data do go in the graph"


def test_only_long_abandoned_partial_stores_are_swept(tmp_path):
    left, other = tmp_path / ".a.zarr.partial-0123abcd/data", tmp_path / ".b.zarr.partial-0123abcd"
    left.mkdir(parents=True)
    other.mkdir()
    for aged, survives in [([left.parent, other], True), ([left], False)]:
        for folder in aged:
            os.utime(folder, (0, 0))
        write_data(np.ones((3, 2)), tmp_path / "a.zarr")
        assert (left.exists(), other.exists()) == (survives, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SLURM + "core: 4", "line 6: Slurm has no option 'core'. Did you mean 'cores'?"),
        (SLURM + "workers: 3", "line 6: 'workers' was given already, on line 3"),
        (SLURM + "walltime: 2h", "line 6: .* hours:minutes:seconds"),
        (SLURM + 'queue: "main\\ntouch made"', "line 6: .* a plain name"),
        (SLURM + 'directives: ["--qos=a\\ntouch made"]', "line 6: .* one line each"),
        (SLURM + "setup: !!python/name:os.getcwd", "line 6: This is not valid YAML"),
        (SLURM.replace("4GB", "4"), "line 4: .* such as 16GB"),
        (SLURM.replace("interface: lo", ""), "Give the option 'interface'"),
        (SLURM.replace("slurm", "lsf"), "line 2: .* out of local, slurm"),
        (SLURM.replace("version: 1", "version: 2"), "later glarp-dask"),
        (
            "format_version: 1\nkind: gateway\nworkers: 1\naddress: http://a:b@127.0.0.1",
            "line 4: The cluster's",
        ),
        ("format_version: 1\nkind: kubernetes\nmanifest: absent.yaml", "line 3: There is no file"),
        ("", "should hold lines"),
    ],
)
def test_a_faulty_cluster_file_is_explained(text, message, tmp_path):
    (tmp_path / "cluster.yaml").write_text(text)
    with pytest.raises(gd.InputError, match=message):
        read_spec(str(tmp_path / "cluster.yaml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_are_taken_as_written(encoding, tmp_path):
    text = SLURM + "walltime: 12:00:00\naccount: 0123\nqueue: no\ntls: no\nshared_folder: jobs\nwait:\n"
    (tmp_path / "cluster.yaml").write_text(text, encoding, newline="\r\n")
    spec = read_spec(str(tmp_path / "cluster.yaml"))
    assert (spec.walltime, spec.account, spec.queue, spec.tls) == ("12:00:00", "0123", "no", False)
    assert (spec.shared_folder, spec.wait) == (tmp_path / "jobs", None)


def test_the_file_of_dask_scheduler_gives_an_address(tmp_path):
    (tmp_path / "s.json").write_text(json.dumps({"type": "Scheduler", "address": "tcp://127.0.0.1:1"}))
    assert read_spec(str(tmp_path / "s.json")).address == "tcp://127.0.0.1:1"


def test_a_mistyped_cluster_is_refused_before_the_data_are_read(glarp):
    status, _, error = glarp("fit", "lds", "absent.csv", "-o", "fit.zarr", "--cluster", "slurm.yml")
    assert (status, "'slurm.yml' is neither a file nor an address" in error) == (2, True)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [
        ("slurm", "dask_jobqueue", "jobqueue"),
        ("pbs", "cryptography", "tls"),
        ("gateway", "dask_gateway", "gateway"),
        ("kubernetes", "dask_kubernetes.operator", "kubernetes"),
    ],
)
def test_a_missing_extra_is_named(kind, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with (
        pytest.raises(gd.InputError, match=f"its '{extra}' extra"),
        connect(None, str(CLUSTER / f"{kind}.yaml")),
    ):
        pass


@pytest.mark.slow
def test_our_own_cluster_leaves_copies_on_its_workers():
    with connect(1, None) as client:
        assert not client.amm.running()
