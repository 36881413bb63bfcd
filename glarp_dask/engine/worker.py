"""What a task knows of the Dask worker that runs it: its memory limit, and the paths that it cannot see."""

import socket
import sys
import threading
from typing import Any

from glarp_dask._core import limits
from glarp_dask._core.errors import RunError

_thread = threading.local()


def refuse_unseen(path: object) -> None:
    """Call this when `path` is not there. On a worker, the likely reason is a disk that is not shared."""
    if _worker():
        raise RunError(
            f"A worker on {socket.gethostname()} cannot see {path}. Unless it has just been removed, put it "
            "on a file system that every worker sees under the same name, or on S3."
        )


def remember_worker() -> None:
    """Dask names the worker in a context variable, and our tasks run in a context of their own."""
    _thread.worker = _worker()
    limits.worker_limit = _memory_limit


def _worker() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return getattr(_thread, "worker", None)


def _memory_limit() -> int | None:
    """What the worker's process may grow to. Results that Dask can move to the disk leave room."""
    if not ((worker := _worker()) and (limit := worker.memory_manager.memory_limit)):
        return None
    return int(limit + getattr(getattr(worker.data, "fast", None), "total_weight", 0))
