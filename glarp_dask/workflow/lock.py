"""Keeping two runs out of one output folder, in a way that does not outlive a crash."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import dask.config
import filelock
import psutil

from glarp_dask._core.errors import RunError
from glarp_dask._core.files import writing
from glarp_dask.workflow.outputs import Outputs, Record

_LEASES = ".lock"


def locked(outputs: Outputs) -> AbstractContextManager[Callable[[], None]]:
    """Hold the lock inside the block. The function that it gives raises if the lock was lost."""
    return _leased(outputs) if outputs.is_remote else _file_locked(outputs)


def _busy(outputs: Outputs) -> RunError:
    return RunError(f"Another run is writing to {outputs.address}. Wait for it to end; nothing was changed.")


@contextmanager
def _file_locked(outputs: Outputs) -> Iterator[Callable[[], None]]:
    """The operating system lets go of this lock when the process ends, however it ends."""
    lock = filelock.FileLock(outputs / ".lock", blocking=False)
    with writing(outputs.address):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise _busy(outputs) from None
    try:
        yield lambda: None
    finally:
        lock.release()


@contextmanager
def _leased(outputs: Outputs) -> Iterator[Callable[[], None]]:
    """Leases are numbered, and the highest counts. Only one run can create the next."""
    seconds = float(dask.config.get("glarp.lease-seconds", 120))
    earlier = outputs.names(_LEASES)
    if earlier and _is_live(outputs.read(f"{_LEASES}/{earlier[-1]}")):
        raise _busy(outputs)
    number = f"{int(earlier[-1]) + 1 if earlier else 0:012d}"

    def write(lasting: float, mode: str = "overwrite") -> None:
        lease = {"machine": _machine(), "process": os.getpid(), "until": time.time() + lasting}
        outputs.write(f"{_LEASES}/{number}", lease, mode=mode)

    def require_held() -> None:
        if outputs.names(_LEASES)[-1:] != [number]:
            raise RunError(f"Another run has taken over {outputs.address}, so this one publishes nothing.")

    def renew() -> None:
        while not ended.wait(seconds / 6):
            with suppress(RunError):
                write(seconds)

    try:
        write(seconds, "create")
    except FileExistsError:
        raise _busy(outputs) from None
    ended, renewing = threading.Event(), threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        require_held()
        for old in earlier:
            outputs.remove(f"{_LEASES}/{old}")
        yield require_held
    finally:
        ended.set()
        renewing.join()
        with suppress(RunError):
            write(float(-(10**9)))


def _machine() -> str:
    """Containers may share a host name without seeing each other's processes."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"  # noqa: PTH115
    return socket.gethostname()


def _is_live(lease: Record | None) -> bool:
    if not lease or lease["until"] < time.time():
        return False
    return lease["machine"] != _machine() or psutil.pid_exists(lease["process"])
