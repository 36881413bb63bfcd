"""Starting and joining clusters."""

import asyncio
import gc
import logging
import signal
import ssl
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, comm

from glarp_dask._core.errors import InputError, RunError, import_extra
from glarp_dask.engine.clusters import specs
from glarp_dask.engine.clusters.batch import batch_cluster
from glarp_dask.engine.clusters.forking import start_method
from glarp_dask.engine.clusters.kubernetes import kubernetes_cluster
from glarp_dask.engine.clusters.services import lasting_loop, starting
from glarp_dask.engine.remote import Remote, connect_timeout, worker_timeout

# By default every process samples its own stack and clock up to 100 times a second, which takes 5% of a core.
_LITTLE_WATCHING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def local_cluster(workers: int, **options: Any) -> LocalCluster:
    """Single-threaded worker processes. Whoever reaches a port can run code, so all stay on loopback."""
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # A task's error reaches the caller, so a worker need not print its traceback too.
    defaults = {"threads_per_worker": 1, "silence_logs": logging.CRITICAL} | loopback
    with dask.config.set(_LITTLE_WATCHING):
        return LocalCluster(n_workers=workers, **defaults | options)


@contextmanager
def connect(workers: int | None, cluster: str | None, memory_limit: str | None = None) -> Iterator[Client]:
    """Run the fits inside the block on `cluster`, an address or a file, or on `workers` local processes."""
    spec = specs.read_spec(cluster) if cluster else specs.Local(workers=workers or 1, memory=memory_limit)
    patience = {"glarp.worker-timeout": spec.wait or worker_timeout()}
    with (
        _unwinding_on_sigterm(),
        dask.config.set(patience),
        _STARTERS[type(spec)](spec) as remote,
        remote.chosen(),
    ):
        if not isinstance(spec, specs.Local):
            remote.result(remote.submit(int))  # waits for the first worker, and checks its version
        if not isinstance(spec, specs.Scheduler):
            remote.client.amm.stop()  # it drops the workers' copies of a design between two rounds
        yield remote.client


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Kubernetes and batch queues end a job with SIGTERM, on which Python would leave the cluster behind."""

    def leave(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the closing short
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, leave))
        yield


@contextmanager
def _local(spec: specs.Local) -> Iterator[Remote]:
    options: dict[str, Any] = {"threads_per_worker": spec.cores, "memory_limit": spec.memory or "auto"}
    if spec.tls:
        import_extra("cryptography", "tls")
        options |= {"security": True, "protocol": "tls://"}
    shared = spec.shared_folder or Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    # The way to start workers must stay set, for one that has to be started again.
    with (
        dask.config.set(start_method()),
        local_cluster(spec.workers, **options) as cluster,
        Client(cluster) as client,
    ):
        yield Remote(client, shared_folder=shared)


@contextmanager
def _running(spec: specs.Scheduler) -> Iterator[Remote]:
    seconds = connect_timeout()
    address = f"tls://{spec.address}" if spec.ca and "://" not in spec.address else spec.address
    security = _security(spec)
    if address.startswith("tls://") and not security.tls_client_cert:  # type: ignore[attr-defined]
        raise InputError(f"{address} needs a certificate. Name it in a cluster file, with `ca` and `cert`.")
    try:
        asyncio.run(asyncio.wait_for(_probe(address, security), seconds))
        client = Client(address, timeout=seconds, security=security)
    except ValueError as error:
        raise InputError(f"{address} is not an address such as tcp://127.0.0.1:8786: {error}.") from error
    except Exception as error:  # what is not a scheduler can answer with anything
        remedy = "accepts this certificate" if address.startswith("tls://") else "does not ask for TLS"
        raise RunError(
            f"No Dask scheduler let us in at {address} within {seconds:.0f} s. Check that one is running "
            f"there, and that it {remedy}."
        ) from error
    with client:
        yield Remote(client, shared_folder=spec.shared_folder)


def _security(spec: specs.Scheduler) -> Security:
    """The certificates of the file, else those of Dask's own configuration."""
    files = {"tls_ca_file": spec.ca, "tls_client_cert": spec.cert, "tls_client_key": spec.key}
    given = {name: str(path) for name, path in files.items() if path}
    security = Security(require_encryption=True, **given) if given else Security()
    try:
        security.get_connection_args("client")
    except ssl.SSLError as error:
        raise InputError(
            "The TLS files cannot be used. Give certificates and a key in PEM format, the key being that of "
            "`cert`."
        ) from error
    return security


async def _probe(address: str, security: Security) -> None:
    """A `Client` would wait for ever on a port that accepts and says nothing."""
    channel = await comm.connect(address, timeout=3600, **security.get_connection_args("client"))
    await channel.close()


@contextmanager
def _gateway(spec: specs.Gateway) -> Iterator[Remote]:
    dask_gateway = import_extra("dask_gateway", "gateway")
    # Collected on the event loop's thread, an earlier `Gateway` would wait for that loop for ever.
    gc.collect()
    with ExitStack() as stack:
        with starting("The gateway", "Check its address, your credentials and the options"):
            gateway = stack.enter_context(dask_gateway.Gateway(spec.address, loop=lasting_loop().loop))
            cluster = stack.enter_context(gateway.new_cluster(**spec.options))
            cluster.adapt(minimum=spec.workers, maximum=spec.workers)
            client = stack.enter_context(cluster.get_client())
        yield Remote(client, shared_folder=spec.shared_folder)


_STARTERS: dict[type, Callable[[Any], AbstractContextManager[Remote]]] = {
    specs.Local: _local,
    specs.Slurm: batch_cluster,
    specs.PBS: batch_cluster,
    specs.Gateway: _gateway,
    specs.Kubernetes: kubernetes_cluster,
    specs.Scheduler: _running,
}
