"""Tasks on a `distributed` cluster, whose failures end in an error and never in a hang."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker, default_client

from glarp_dask._errors import RunError

_POLL_SECONDS = 1.0


def active_remote() -> "Remote | None":
    try:
        return Remote(default_client())
    except ValueError:
        return None


def worker_timeout() -> float:
    """Seconds for which a cluster may have no worker. Batch queues can need more."""
    return float(dask.config.get("glarp.worker-timeout", 300))


@dataclass(frozen=True)
class Remote:
    client: Client

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        # Keys made from the arguments would return an old block after a store was rewritten.
        return self.client.submit(function, *arguments, pure=False)

    def share(self, value: Any) -> Future:
        """Unlike scattered data, the result of a task is rebuilt when its worker dies."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(_Sealed.open, _Sealed(value))

    def thread_count(self) -> int:
        return max(2, sum(self.client.nthreads().values()))

    def result(self, future: Future) -> Any:
        staffed_at = time.monotonic()
        try:
            while True:
                try:
                    return future.result(timeout=_POLL_SECONDS)
                except TimeoutError:
                    if future.done() and future.status == "error":
                        raise
                if self.client.status != "running":
                    raise CancelledError
                if self.client.nthreads():
                    staffed_at = time.monotonic()
                elif time.monotonic() - staffed_at > worker_timeout():
                    raise RunError(
                        f"The cluster has had no worker for {worker_timeout():.0f} s. Check its queue and "
                        "logs, or allow more seconds with DASK_GLARP__WORKER_TIMEOUT."
                    )
        except KilledWorker as error:
            raise RunError(
                "One task ended several workers in a row, most likely for lack of memory. "
                "Give each worker more memory or fewer threads."
            ) from error
        except (CancelledError, ConnectionError) as error:
            raise RunError(
                "The connection to the scheduler was lost. Check it, and run this again."
            ) from error


@dataclass(frozen=True)
class _Sealed:
    """Keeps Dask from searching a value for futures."""

    value: Any

    def open(self) -> Any:
        return self.value
