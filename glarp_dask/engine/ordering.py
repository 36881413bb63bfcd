"""Taking the outcomes of tasks as they finish, and handing them on in order."""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import fields, is_dataclass
from queue import SimpleQueue
from typing import Any, Protocol

import numpy as np
from dask.sizeof import sizeof

from glarp_dask._core.errors import RunError
from glarp_dask.engine.checkpoints import Checkpoint

Outcome = tuple[Any, list[str]]
"""A task's result and its warnings."""

_MOST_WAITING_BYTES = 2**25
_WARNINGS = "warnings of the task"


class Runner(Protocol):
    """Where tasks run: a cluster, threads or the caller's own thread. Each has its own kind of future."""

    @property
    def fetches_lists(self) -> bool:
        """Whether `result` takes a list of futures too, and that saves time."""

    def next_in(self, finished: SimpleQueue[int]) -> int: ...

    def result(self, future: Any, /) -> Any: ...

    def drop(self, future: Any) -> None: ...


class _Here:
    fetches_lists = False

    def next_in(self, finished: SimpleQueue[int]) -> int:
        return finished.get()

    def result(self, future: Any) -> Any:
        return future.result()

    def drop(self, future: Any) -> None:
        future.cancel()


class Threads(_Here, ThreadPoolExecutor):
    pass


class InLine(_Here):
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


class Finished:
    """The outcomes that await their turn. Those in a checkpoint take no memory meanwhile."""

    def __init__(self, count: int, checkpoint: Checkpoint | None) -> None:
        self._checkpoint, self.saves = checkpoint, checkpoint is not None
        self._saved = {index for index in range(count) if checkpoint and checkpoint.has(index)}
        self.resumed = frozenset(self._saved)
        self._held: dict[int, tuple[Outcome, int]] = {}
        self._bytes = self._largest = 0

    def __contains__(self, index: int) -> bool:
        return index in self._held or index in self._saved

    def add(self, index: int, outcome: Outcome) -> None:
        if self._checkpoint:
            self._checkpoint.save(outcome[0] | {_WARNINGS: np.array(outcome[1], str)}, index)
            self._saved.add(index)
        if not (self._checkpoint and self._bytes > _MOST_WAITING_BYTES):
            self._held[index] = outcome, (size := _size(outcome[0]))
            self._bytes, self._largest = self._bytes + size, max(self._largest, size)

    def take(self, index: int) -> Outcome:
        if index in self._held:
            outcome, size = self._held.pop(index)
            self._bytes -= size
            return outcome
        state = self._checkpoint.restore(index, quiet=index not in self.resumed) if self._checkpoint else None
        if state is None:
            raise RunError("A checkpoint was removed or damaged while in use. Run the same command again.")
        return state, list(map(str, state.pop(_WARNINGS, ())))

    def room(self) -> int:
        """How many more outcomes may be fetched together, to judge by those so far."""
        return self._largest and max(_MOST_WAITING_BYTES - self._bytes, 0) // self._largest

    def crowding(self) -> int:
        """How many outcomes count against the tasks that may be started: none, while they are small."""
        return 0 if self.saves or self._bytes <= _MOST_WAITING_BYTES else len(self._held)


def in_order(
    start: Callable[[int], Any],
    runner: Runner,
    count: int,
    ahead: int,
    finished: Finished,
    advance: Callable[[], None],
) -> Generator[Outcome, None, None]:
    """The outcomes of `start(0)`, `start(1)` and so on, `ahead` at a time; with 0, each in its turn.

    A task's error is raised in its turn too, so that it does not depend on the workers which one is seen.
    """
    waiting = deque(index for index in range(count) if index not in finished)
    running: dict[int, Any] = {}
    errors: dict[int, Exception] = {}
    done: SimpleQueue[int] = SimpleQueue()

    def top_up(turn: int) -> None:
        while waiting and (len(running) + finished.crowding() < ahead or waiting[0] == turn):
            index = waiting.popleft()
            running[index] = future = start(index)
            future.add_done_callback(lambda _, index=index: done.put(index))

    def collect(index: int) -> None:
        try:
            outcome = runner.result(running.pop(index))
        except Exception as error:
            errors[index] = error
            while waiting and waiting[-1] > index:
                waiting.pop()
        else:
            finished.add(index, outcome)
            advance()

    def collect_with_others(first: int) -> None:
        """Fetching a result alone costs the coordinator and the scheduler as much as starting its task."""
        others = min(done.qsize(), finished.room()) if runner.fetches_lists else 0
        indices, outcomes = [first, *(done.get() for _ in range(others))], None
        if others:
            with suppress(Exception):  # one by one, each error finds its task
                outcomes = runner.result([running[index] for index in indices])
        for position, index in enumerate(indices):
            if outcomes is None:
                collect(index)
            else:
                del running[index]
                finished.add(index, outcomes[position])
                advance()

    try:
        for turn in range(count):
            top_up(turn)
            while turn not in errors and turn not in finished:
                collect_with_others(runner.next_in(done))
                top_up(turn)
            for _ in range(done.qsize() if finished.saves else 0):  # the caller may keep us waiting
                collect(done.get())
            if turn in errors:
                raise errors.pop(turn)
            yield finished.take(turn)
    finally:
        for future in running.values():
            runner.drop(future)


def _size(value: Any) -> int:
    """Roughly the bytes of the arrays in a result."""
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return int(getattr(value, "nbytes", None) or sizeof(value))
