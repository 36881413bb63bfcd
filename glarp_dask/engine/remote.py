"""Tasks on a `distributed` cluster, whose failures end in an error and never in a hang."""

import asyncio
import concurrent.futures
import pkgutil
import time
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any
from weakref import WeakKeyDictionary

import dask.config
from distributed import Client, Future, KilledWorker, default_client, futures_of
from distributed.comm import CommClosedError

from glarp_dask._core.errors import FatalTaskError, RunError
from glarp_dask._core.limits import describe_bytes
from glarp_dask._version import __version__

_POLL_SECONDS = 1.0
_PAUSED_SECONDS = 15.0
_LOST = "The connection to the scheduler was lost. Check it, and run this again."

_chosen: list["Remote"] = []
_checked: WeakKeyDictionary[Client, set[str]] = WeakKeyDictionary()


def active_remote() -> "Remote | None":
    if _chosen:
        return _chosen[-1]
    try:
        return Remote(default_client())
    except ValueError:
        return None


def _compute_on_chosen(graph: Any, keys: Any, **_: Any) -> Any:
    """A plain function, since a local worker that is started again gets a pickled copy of Dask's settings."""
    return _chosen[-1]._compute(graph, keys) if _chosen else dask.get(graph, keys)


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

    fetches_lists = True

    @contextmanager
    def chosen(self) -> Iterator[None]:
        """Send all work here, Dask arrays' too, even after the client has closed itself."""
        _chosen.append(self)
        try:
            with dask.config.set(scheduler=_compute_on_chosen):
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
        return max(2, sum(self._ask(lambda: self.client.scheduler.ncores()).values()))

    def next_in(self, finished: SimpleQueue[int]) -> int:
        """Wait for an item that a task's ending puts there."""
        watch = _Watch(self)
        while True:
            with suppress(Empty):
                return finished.get(timeout=_POLL_SECONDS)
            watch()

    def drop(self, future: Future) -> None:
        future.release()

    def result(self, futures: Any) -> Any:
        """The value of a future, or of nested lists of them."""

        async def fetch() -> Any:
            failed = None
            for future in futures_of(futures):  # unlike `gather`, this wait can be given up quietly
                if await future.exception():
                    failed = future
                    break
            await self._require_same_version()
            return await (self.client.gather(futures, asynchronous=True) if failed is None else failed)

        try:
            return self._wait(fetch, _Watch(self))
        except KilledWorker as error:
            raise FatalTaskError(
                "One task ended several workers in a row, most likely for lack of memory. "
                "Give each worker more memory or fewer threads. If their logs show a failed import, install "
                f"glarp-dask {__version__} there."
            ) from error

    def _compute(self, graph: Any, keys: Any) -> Any:
        self._require_connection()
        return self.result(self.client.get(graph, keys, sync=False))

    async def _require_same_version(self) -> None:
        """Ask the workers that have joined since the last result, by a function that any Python has."""
        checked = _checked.setdefault(self.client, set())
        try:
            if not (new := [each for each in await self.client.scheduler.ncores() if each not in checked]):
                return
            answers = await self.client.run(
                pkgutil.resolve_name,
                "glarp_dask:__version__",
                workers=new,
                on_error="return",
                asynchronous=True,
            )
        except OSError as error:
            raise RunError(_LOST) from error
        for address, theirs in answers.items():
            if theirs != __version__ and not isinstance(theirs, OSError):  # which means that it has left
                found = (
                    f"glarp-dask {theirs}" if isinstance(theirs, str) else "no glarp-dask that it can import"
                )
                raise RunError(
                    f"The worker at {address} has {found}. Install version {__version__} on every worker and "
                    "on the scheduler."
                )
        checked.update(new)

    def _ask(self, request: Callable[[], Awaitable[Any]]) -> Any:
        """The scheduler's answer."""
        asked_at, seconds = time.monotonic(), max(worker_timeout(), connect_timeout())

        def require_answer() -> None:
            if time.monotonic() - asked_at > seconds:
                raise RunError(
                    f"The scheduler has not answered for {seconds:.0f} s. Check it, and run this again."
                )

        try:
            return self._wait(request, require_answer)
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


class _Watch:
    """Called each second of one wait. It raises once the cluster cannot be expected to end that wait."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._had_workers_at = self._moved_at = time.monotonic()
        self._tasks: dict[str, dict[str, int]] = {}

    def __call__(self) -> None:
        remote = self._remote
        workers = remote._ask(lambda: remote.client.scheduler.identity(n_workers=-1))["workers"]
        if workers:
            self._had_workers_at = time.monotonic()
            self._require_progress(workers)
            return
        remote.check()
        if time.monotonic() - self._had_workers_at > worker_timeout():
            raise RunError(
                f"The cluster has had no worker for {worker_timeout():.0f} s. {remote.advice}, or allow "
                "more seconds with `wait` in a cluster file or with DASK_GLARP__WORKER_TIMEOUT."
            )

    def _require_progress(self, workers: dict[str, Any]) -> None:
        """Dask pauses a worker that is short of memory. If no task runs, nothing will free any."""
        paused = [worker for worker in workers.values() if worker["status"] == "paused"]
        before = self._tasks
        self._tasks = {
            address: worker["metrics"].get("task_counts", {}) for address, worker in workers.items()
        }
        if not paused or self._tasks != before or any(each.get("executing") for each in before.values()):
            self._moved_at = time.monotonic()
        elif time.monotonic() - self._moved_at > min(_PAUSED_SECONDS, worker_timeout()):
            used, limit = paused[0]["metrics"]["memory"], paused[0]["memory_limit"]
            raise RunError(
                f"Dask has paused a worker that holds {describe_bytes(used)} of its {describe_bytes(limit)} "
                "of memory, and no task can run. Give each worker more memory (`--memory-limit`, or `memory` "
                "in a cluster file), and run this again."
            )


@dataclass(frozen=True)
class _Sealed:
    """Keeps Dask from searching a value for futures."""

    value: Any

    def open(self) -> Any:
        return self.value
