"""Starting and joining clusters."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, LocalCluster

from glarp_dask._errors import RunError


def local_cluster(workers: int, **options: Any) -> LocalCluster:
    """Single-threaded worker processes. Whoever reaches a port can run code, so all stay on loopback."""
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    defaults = {"threads_per_worker": 1, "silence_logs": logging.ERROR} | loopback
    return LocalCluster(n_workers=workers, **defaults | options)


@contextmanager
def connect(workers: int | None, cluster: str | None, memory_limit: str | None = None) -> Iterator[Client]:
    """Run the fits inside the block on the scheduler at `cluster`, or on `workers` local processes."""
    with ExitStack() as stack:
        if cluster is None:
            local = stack.enter_context(local_cluster(workers or 1, memory_limit=memory_limit or "auto"))
            yield stack.enter_context(Client(local))
            return
        try:
            client = Client(cluster, timeout=15)
        except (OSError, ValueError) as error:
            raise RunError(f"No Dask scheduler answers at {cluster}. Check that it is running.") from error
        yield stack.enter_context(client)
