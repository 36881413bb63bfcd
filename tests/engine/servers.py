"""Real servers for the tests, each on free loopback ports."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest

BIN = Path(sys.executable).parent


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or unavailable(f"install {name}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=180, pause=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)
    return value


def listeners(*pids):
    """The (address, port) pairs on which these processes and their descendants listen."""
    found = set()
    for root in map(psutil.Process, pids):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                found |= {tuple(each.laddr) for each in process.net_connections() if each.status == "LISTEN"}
    return found


def addresses(*pids):
    return {address for address, _ in listeners(*pids)}


def await_port(process, port):
    until(lambda: process.poll() is not None or ("127.0.0.1", port) in listeners(process.pid))
    assert process.poll() is None, f"{process.args} ended"


@contextmanager
def running(*words, **options):
    """A process that is ended with the block, and its descendants with it."""
    with subprocess.Popen(list(map(str, words)), **options) as process:
        try:
            yield process
        finally:
            children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
            process.kill()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()


def output(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=60).stdout.splitlines()


_SLURM_CONF = """\
ClusterName=glarp
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=1
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


@contextmanager
def slurm():
    """SLURM with this machine as its one node. Yields the process ids of its servers."""
    munged, mungekey, slurmctld, slurmd, _ = map(
        program, ["munged", "mungekey", "slurmctld", "slurmd", "sbatch"]
    )
    if os.geteuid():
        unavailable("a SLURM node needs root")
    # The servers listen wherever the host's name leads.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        unavailable("the host's name must resolve to 127.0.0.1")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "spool").mkdir()
        ports = {"controller_port": free_port(), "node_port": free_port()}
        conf = folder / "slurm.conf"
        conf.write_text(_SLURM_CONF.format(host=socket.gethostname().split(".")[0], folder=folder, **ports))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(conf))
        subprocess.run([mungekey, "--create", "--keyfile", folder / "munge.key"], check=True)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(running(munged, "--foreground", f"--socket={folder}/munge.socket", *files))
        until((folder / "munge.socket").exists)
        controller = stack.enter_context(running(slurmctld, "-D"))
        await_port(controller, ports["controller_port"])
        node = stack.enter_context(running(slurmd, "-D", "-N", "localhost"))
        until(lambda: output("sinfo", "--noheader", "--format=%T") == ["idle"], pause=0.2)
        try:
            yield controller.pid, node.pid
        finally:
            output("scancel", "--partition=main")
            until(lambda: not jobs(), pause=0.2)


def jobs(*filters):
    return output("squeue", "--noheader", "--format=%i", *filters)


_GATEWAY_CONF = """\
from dask_gateway_server.options import Integer, Options

c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.DaskGateway.address = "127.0.0.1:{inner_port}"
c.Proxy.address = "127.0.0.1:{port}"
c.SimpleAuthenticator.password = "sesame"
c.Backend.cluster_options = Options(Integer("worker_cores", 1))
c.UnsafeLocalBackend.clusters_directory = {folder!r}
c.LocalClusterConfig.scheduler_cmd = [{dask!r}, "scheduler"]
c.LocalClusterConfig.worker_cmd = [{dask!r}, "worker", "--host", "127.0.0.1"]
c.LocalClusterConfig.adaptive_period = 0.2
"""


@contextmanager
def gateway(folder):
    """A Dask Gateway with the password "sesame". Yields its address and process id."""
    port, inner_port, conf = free_port(), free_port(), folder / "gateway_config.py"
    conf.write_text(
        _GATEWAY_CONF.format(port=port, inner_port=inner_port, folder=str(folder), dask=str(BIN / "dask"))
    )
    with running(BIN / "dask-gateway-server", "--config", conf, cwd=folder) as server:
        await_port(server, port)
        await_port(server, inner_port)
        until(lambda: _is_healthy(port))
        yield f"http://127.0.0.1:{port}", server.pid


def _is_healthy(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/api/health")
        return connection.getresponse().status == 200
