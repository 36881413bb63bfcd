"""Running a function over blocks: on the active Dask cluster, else on this machine's cores.

Both run the same functions and return results in block order, so the numbers do not depend on the workers.
Inside a task, all of this runs in line, which lets a whole small fit be one task.
"""

import ctypes
import platform
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from contextvars import Context, ContextVar
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import dask.config
import numpy as np
from dask.sizeof import sizeof
from dask.system import CPU_COUNT

from glarp_dask._core.errors import collect_warnings, warn
from glarp_dask._core.limits import UNCHECKED_BYTES, require_memory
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.engine.checkpoints import Checkpoint
from glarp_dask.engine.ordering import Finished, InLine, Runner, Threads, in_order
from glarp_dask.engine.progress import no_progress, progress
from glarp_dask.engine.worker import remember_worker

if TYPE_CHECKING:
    from glarp_dask.engine.remote import Remote

Result = TypeVar("Result")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_BRANCHES = 4

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def map_blocks(
    function: Callable[..., Result],
    blocks: Sequence[Any],
    *shared: Any,
    label: str | None = None,
    resumable: bool = False,
) -> list[Result]:
    """`[function(block, *shared) for block in blocks]`, a task each.

    A block or shared argument may be a handle from `hold` or `share`, or a tuple with handles in it.
    With `resumable`, each result is a checkpoint `State`, saved as soon as its block finishes.
    """
    return list(_resumed(function, blocks, shared, label, len(blocks), resumable))


def stream_blocks(
    function: Callable[..., Result],
    blocks: Sequence[Any],
    *shared: Any,
    label: str | None = None,
    resumable: bool = False,
) -> Generator[Result, None, None]:
    """Like `map_blocks`, but only a few results, or a few tens of megabytes of them, exist at a time."""
    return _resumed(function, blocks, shared, label, 2 * thread_count(), resumable)


def reduce_blocks(
    function: Callable[..., Result],
    join: Callable[[list[Result]], Result],
    blocks: Sequence[Any],
    *shared: Any,
    label: str | None = None,
) -> Result:
    """`join` the blocks' results a few at a time, in a tree whose shape follows from their number alone.

    On a cluster the workers do the joining, and the coordinator receives one result.
    """
    if not (remote := _remote()):
        return _in_tree(stream_blocks(function, blocks, *shared, label=label), join)
    with progress(label, len(blocks)) as advance:

        def start(block: Any) -> Any:
            future = remote.submit(_in_worker, _as_task, function, block, *shared)
            future.add_done_callback(lambda _: advance())
            return future

        joined = partial(remote.submit, _in_worker, _join_outcomes, join, urgent=True)
        result, notes = remote.result(_in_tree(map(start, blocks), joined))
    for note in notes:
        warn(note)
    return result


def sum_blocks(
    function: Callable[..., Any], blocks: Sequence[Any], *shared: Any, label: str | None = None
) -> Any:
    """Σ function(block, *shared), in block order and float64. Tuples of arrays are summed item by item."""
    totals: list[Any] = []
    several = False
    for result in stream_blocks(function, blocks, *shared, label=label):
        several = isinstance(result, tuple)
        parts = result if several else (result,)
        totals = totals or [np.zeros(np.shape(part)) for part in parts]
        for total, part in zip(totals, parts, strict=True):
            total += part
    return tuple(totals) if several else totals[0]


def hold(function: Callable[..., Any], *arguments: Any) -> Any:
    """A handle on `function(*arguments)`, computed once and left on the workers; a lost one is redone."""
    if remote := _remote():
        return remote.submit(_in_worker, _with_known_size, function, *arguments)
    return function(*arguments)


def hold_blocks(function: Callable[..., Any], blocks: Sequence[Any], *shared: Any) -> list[Any]:
    """Like `map_blocks`, but the results stay on the workers, as with `hold`."""
    if on_cluster():
        return [hold(function, block, *shared) for block in blocks]
    return map_blocks(function, blocks, *shared)


def fetch(handle: Any) -> Any:
    """The value of a handle."""
    remote = _remote()
    return remote.result(handle) if remote else handle


def share(value: Any) -> Any:
    """A handle on a large value that many tasks need, so that it is sent once."""
    remote = _remote()
    return remote.share(value) if remote else value


def thread_count() -> int:
    """How many tasks can run at once. Use it for scheduling only, never to cut blocks."""
    if remote := _remote():
        return remote.thread_count()
    return 1 if _in_task.get() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def on_cluster() -> bool:
    return _remote() is not None


def shared_folder() -> Path | None:
    """A folder that all workers see, if one is known: of the cluster, or of one that is about to start."""
    remote = _remote()
    folder = (remote and remote.shared_folder) or dask.config.get("glarp.shared-folder", None)
    return Path(folder) if folder else None


def require_task_memory(n_bytes: float, what: str, way_out: str) -> None:
    """`require_memory` for what a task will hold. On a cluster, it is a worker that must have the room."""
    if n_bytes > UNCHECKED_BYTES:
        map_blocks(require_memory, [n_bytes], what, way_out)


def _remote() -> "Remote | None":
    if _in_task.get() or "distributed" not in sys.modules:
        return None
    from glarp_dask.engine.remote import active_remote

    return active_remote()


def _resumed(
    function: Callable[..., Any],
    blocks: Sequence[Any],
    shared: tuple[Any, ...],
    label: str | None,
    ahead: int,
    resumable: bool,
) -> Generator[Any, None, None]:
    checkpoint = Checkpoint(f"{label} in {len(blocks)} blocks") if resumable else None
    finished = Finished(len(blocks), checkpoint if checkpoint and checkpoint.is_kept else None)
    with ExitStack() as stack:
        advance = stack.enter_context(progress(label, len(blocks) - len(finished.resumed)))
        stack.enter_context(one_blas_thread())
        runner: Runner
        submit: Callable[..., Any]
        if remote := _remote():
            runner, submit = remote, partial(remote.submit, _in_worker)
        elif len(blocks) > 1 and thread_count() > 1:
            runner = pool = stack.enter_context(Threads(thread_count()))
            submit = pool.submit
        else:
            runner = in_line = InLine()
            submit, ahead = in_line.submit, 0

        def start(index: int) -> Any:
            return submit(_as_task, function, blocks[index], *shared)

        outcomes = in_order(start, runner, len(blocks), ahead, finished, advance)
        for result, notes in stack.enter_context(closing(outcomes)):
            for note in notes:
                warn(note)
            yield result


def _in_tree(items: Iterable[Result], join: Callable[[list[Result]], Result]) -> Result:
    """Only the unjoined items of each level are kept, so memory grows with the logarithm of their number."""
    levels: list[list[Result]] = []
    for item in items:
        for level in levels:
            level.append(item)
            if len(level) < _BRANCHES:
                break
            item = join(level[:])
            level.clear()
        else:
            levels.append([item])
    rest = [item for level in reversed(levels) for item in level]
    return rest[0] if len(rest) == 1 else join(rest)


def _join_outcomes(
    join: Callable[[list[Result]], Result], outcomes: list[tuple[Result, list[str]]]
) -> tuple[Result, list[str]]:
    return join([result for result, _ in outcomes]), [note for _, notes in outcomes for note in notes]


def _as_task(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[str]]:
    """Run in a context of its own, and hand the warnings back for the coordinator to raise."""

    def run() -> tuple[Result, list[str]]:
        _in_task.set(True)
        with no_progress(), collect_warnings(quiet=True) as notes:
            return function(*arguments), notes

    return Context().run(run)


def _in_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    _reuse_freed_memory()
    remember_worker()
    with one_blas_thread():
        return function(*arguments)


@cache
def _reuse_freed_memory() -> None:
    """Dask tells glibc to hand back every freed array at once, and faulting it in again can cost a third of a
    fit. These are the limits that glibc reaches when left alone."""
    if platform.libc_ver()[0] == "glibc":
        for option, size in ((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**26)):
            ctypes.CDLL(None).mallopt(option, size)


def _with_known_size(function: Callable[..., Result], *arguments: Any) -> Result:
    """Tell Dask the size of a held record's own arrays, or it moves blocks about as if that were free.

    A design lies deeper in its record and is not counted, which does no harm: every worker needs a copy.
    """
    value = function(*arguments)
    if is_dataclass(value):
        sizeof.register(type(value), _array_bytes)
    return value


def _array_bytes(record: Any) -> int:
    parts = (getattr(record, field.name) for field in fields(record))
    return sys.getsizeof(record) + sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
