"""Tasks on a `distributed` cluster, whose failures end in an error and never in a hang."""

import asyncio
import concurrent.futures
import time
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker, default_client, futures_of
from distributed.comm import CommClosedError

from glarp_dask._core.errors import FatalTaskError, RunError

_POLL_SECONDS = 1.0
_LOST = "The connection to the scheduler was lost. Check it, and run this again."

_chosen: list["Remote"] = []


def active_remote() -> "Remote | None":
    if _chosen:
        return _chosen[-1]
    try:
        return Remote(default_client())
    except ValueError:
        return None


def worker_timeout() -> float:
    """Seconds for which a cluster may have no worker. Batch queues can need more."""
    return float(dask.config.get("glarp.worker-timeout", 300))


def connect_timeout() -> float:
    """Seconds in which a scheduler must let us in."""
    return float(dask.config.get("glarp.connect-timeout", 15))


@dataclass(frozen=True)
class Remote:
    client: Client
    check: Callable[[], None] = lambda: None
    """Called while there is no worker. It raises if it knows that none will come."""
    advice: str = "Check its queue and logs"
    shared_folder: Path | None = None
    """A folder that every worker sees, if one is known."""

    @contextmanager
    def chosen(self) -> Iterator[None]:
        """Send all work here, Dask arrays' too, even after the client has closed itself."""
        _chosen.append(self)
        try:
            with dask.config.set(scheduler=self._compute):
                yield
        finally:
            _chosen.pop()

    def submit(self, function: Callable[..., Any], *arguments: Any, urgent: bool = False) -> Future:
        """An `urgent` task goes before the others, as one should that frees their memory."""
        self._require_connection()
        # Keys made from the arguments would return an old block after a store was rewritten.
        return self.client.submit(function, *arguments, pure=False, priority=int(urgent))

    def share(self, value: Any) -> Future:
        """Unlike scattered data, the result of a task is rebuilt when its worker dies."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(_Sealed.open, _Sealed(value))

    def thread_count(self) -> int:
        return max(2, self._threads())

    def result(self, futures: Any) -> Any:
        """The value of a future, or of nested lists of them."""
        had_workers_at = time.monotonic()

        def require_workers() -> None:
            nonlocal had_workers_at
            if self._threads():
                had_workers_at = time.monotonic()
                return
            self.check()
            if time.monotonic() - had_workers_at > worker_timeout():
                raise RunError(
                    f"The cluster has had no worker for {worker_timeout():.0f} s. {self.advice}, or allow "
                    "more seconds with `wait` in a cluster file or with DASK_GLARP__WORKER_TIMEOUT."
                )

        async def fetch() -> Any:
            for future in futures_of(futures):  # unlike `gather`, this wait can be given up quietly
                if await future.exception():
                    return await future
            return await self.client.gather(futures, asynchronous=True)

        try:
            return self._wait(fetch, require_workers)
        except KilledWorker as error:
            raise FatalTaskError(
                "One task ended several workers in a row, most likely for lack of memory. "
                "Give each worker more memory or fewer threads."
            ) from error

    def _compute(self, graph: Any, keys: Any, **_: Any) -> Any:
        self._require_connection()
        return self.result(self.client.get(graph, keys, sync=False))

    def _threads(self) -> int:
        asked_at, seconds = time.monotonic(), max(worker_timeout(), connect_timeout())

        def require_answer() -> None:
            if time.monotonic() - asked_at > seconds:
                raise RunError(
                    f"The scheduler has not answered for {seconds:.0f} s. Check it, and run this again."
                )

        try:
            return sum(self._wait(lambda: self.client.scheduler.ncores(), require_answer).values())
        except OSError as error:
            raise RunError(_LOST) from error

    def _wait(self, request: Callable[[], Awaitable[Any]], meanwhile: Callable[[], None]) -> Any:
        """Run `request` on the client's event loop, and call `meanwhile` each second until it is done.

        Dask is given no time-out: one that ends just as the result arrives can crash its `sync`.
        """

        async def run() -> Any:
            return await request()

        self._require_connection()
        outcome = asyncio.run_coroutine_threadsafe(run(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]
        try:
            while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
                self._require_connection()
                meanwhile()
            return outcome.result()
        except (concurrent.futures.CancelledError, asyncio.CancelledError, CommClosedError) as error:
            raise RunError(_LOST) from error
        finally:
            outcome.cancel()

    def _require_connection(self) -> None:
        if self.client.status != "running":
            raise RunError(_LOST)


@dataclass(frozen=True)
class _Sealed:
    """Keeps Dask from searching a value for futures."""

    value: Any

    def open(self) -> Any:
        return self.value
