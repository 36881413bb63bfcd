"""A cluster on paper: tasks run here one after another, and a clock says when many cores would finish them.

It stands in for `engine.remote.Remote`, so a job takes the same paths as on a real cluster. The clock counts
the coordinator's own CPU time, each task's CPU time on the first free core, and the costs below. It leaves
out the traffic between workers and their competition for memory.
"""

import heapq
import pickle
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from unittest.mock import patch

import cloudpickle
import dask.config

from glarp_dask.engine import tasks

# From `python -m benchmarks.speed_up --scheduler` on two busy cores.
SCHEDULER_SECONDS = 0.005
"""For each task, in the coordinator and the scheduler, which handle one task at a time."""
WORKER_SECONDS = 0.003
"""For each task, on its worker."""
ROUND_SECONDS = 0.02
"""From the end of a task until the coordinator has its result."""
BYTES_A_SECOND = 1e9
"""Of all that the coordinator sends and receives."""


class Handle(Future[Any]):
    ready_at = 0.0


@dataclass
class Stretch:
    """What one line of the package cost: `waited` and `serial` add up to the time on the cluster."""

    tasks: int = 0
    work: float = 0
    longest: float = 0
    waited: float = 0
    serial: float = 0
    """The coordinator's CPU time before it reached this line."""


class SimulatedCluster:
    shared_folder = None
    fetches_lists = False  # here every task seems to have finished at once

    def __init__(self, cores: int) -> None:
        self.stretches: dict[str, Stretch] = defaultdict(Stretch)
        self.now, self._free_at, self._left_at = 0.0, [0.0] * cores, time.process_time()

    @contextmanager
    def chosen(self) -> Iterator[None]:
        with (
            patch.object(tasks, "_remote", lambda: None if tasks._in_task.get() else self),
            dask.config.set(scheduler="synchronous"),
        ):
            self._left_at = time.process_time()
            yield
            self.stretches["the end"].serial += (rest := time.process_time() - self._left_at)
            self.now += rest

    def thread_count(self) -> int:
        return len(self._free_at)

    def submit(self, function: Callable[..., Any], *arguments: Any, **_: Any) -> Handle:
        with self._stretch() as stretch:
            needed: list[Handle] = []
            values = _opened(arguments, needed)
            self.now += SCHEDULER_SECONDS + _size((function, arguments)) / BYTES_A_SECOND
            began = time.process_time()
            value = tasks._as_task(function, *values)[0]
            seconds = time.process_time() - began
            start = max(self.now, self._free_at[0], *(handle.ready_at for handle in needed))
            handle = Handle()
            handle.set_result(value)
            handle.ready_at = start + WORKER_SECONDS + seconds
            heapq.heapreplace(self._free_at, handle.ready_at)
            stretch.tasks, stretch.work = stretch.tasks + 1, stretch.work + seconds
            stretch.longest = max(stretch.longest, seconds)
        return handle

    def share(self, value: Any) -> Handle:
        return self.submit(lambda: value)

    def next_in(self, finished: SimpleQueue[int]) -> int:
        return finished.get()

    def drop(self, handle: Handle) -> None:
        """Its task has run already."""

    def result(self, handles: Any) -> Any:
        with self._stretch():
            needed: list[Handle] = []
            values = _opened(handles, needed)
            self.now = max(self.now, *(handle.ready_at + ROUND_SECONDS for handle in needed))
            self.now += _size(values) / BYTES_A_SECOND
        return values

    @contextmanager
    def _stretch(self) -> Iterator[Stretch]:
        serial = time.process_time() - self._left_at
        stretch = self.stretches[_caller()]
        stretch.serial += serial
        self.now = before = self.now + serial
        yield stretch
        stretch.waited += self.now - before
        self._left_at = time.process_time()


def _opened(value: Any, needed: list[Handle]) -> Any:
    """`value` with results in place of its handles, which Dask finds in plain containers."""
    if isinstance(value, Handle):
        needed.append(value)
        return value.result()
    if type(value) in (tuple, list):
        return type(value)(_opened(item, needed) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_opened(item, needed) for item in value)
    if type(value) is dict:
        return {key: _opened(item, needed) for key, item in value.items()}
    return value


class _Scales(cloudpickle.Pickler):
    """Weighs a message without keeping it."""

    def __init__(self) -> None:
        self.size = 0
        super().__init__(self, pickle.HIGHEST_PROTOCOL)

    def write(self, data: Any) -> None:
        self.size += memoryview(data).nbytes

    def persistent_id(self, value: Any) -> int | None:
        return 0 if isinstance(value, Handle) else None


def _size(value: Any) -> int:
    scales = _Scales()
    scales.dump(value)
    return scales.size


def _caller() -> str:
    """The innermost line of the package above the engine."""
    frame: Any = sys._getframe()
    while frame:
        parts = Path(frame.f_code.co_filename).parts
        if "glarp_dask" in parts and "engine" not in parts[-3:]:
            return f"{'/'.join(parts[-2:])}:{frame.f_lineno}"
        frame = frame.f_back
    return "the job"
