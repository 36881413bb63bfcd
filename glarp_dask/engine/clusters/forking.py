"""Local workers that begin with this process's imports, which would cost each of them seconds.

Forking is safe only before there are threads, and Dask starts workers later, and again when one dies. So one
copy of this process is made early, and serves as the fork server of `multiprocessing`. The server that
`multiprocessing` itself starts is a new interpreter, which would import everything once more.
"""

import gc
import importlib
import logging
import os
import socket
import sys
import threading
import warnings
from multiprocessing import forkserver, util
from pathlib import Path
from typing import Any, NoReturn

from glarp_dask._core.errors import log

_NEEDED_BY_WORKERS = ("distributed", "glarp_dask.engine.remote", "glarp_dask.data.store.arrays")
_LONGEST_SOCKET_PATH = 107

_server_pid: int | None = None


def start_method() -> dict[str, str]:
    """The Dask settings under which workers come from our fork server, if there is one."""
    return {"distributed.worker.multiprocessing-method": "forkserver"} if _server_pid else {}


def start_fork_server() -> None:
    """Call this before any data are read. Where it would not be safe, workers are spawned as usual."""
    global _server_pid
    server: Any = getattr(forkserver, "_forkserver", None)
    if sys.platform != "linux" or threading.active_count() > 1 or getattr(server, "_forkserver_pid", True):
        return
    address = str(Path(util.get_temp_dir(), "workers"))  # in a folder that only this user can enter
    if len(os.fsencode(address)) > _LONGEST_SOCKET_PATH:
        return
    _import_for_workers()
    sys.stdout.flush()
    sys.stderr.flush()
    with socket.socket(socket.AF_UNIX) as listener, warnings.catch_warnings():
        listener.bind(address)
        listener.listen()
        watched, held = os.pipe()  # the server ends when the last holder does
        warnings.simplefilter("ignore", DeprecationWarning)  # of BLAS's idle threads, which expect forks
        if not (pid := os.fork()):
            os.close(held)
            _serve(listener.detach(), watched)
    os.close(watched)
    server._forkserver_address, server._forkserver_alive_fd, server._forkserver_pid = address, held, pid
    _server_pid = pid


def _import_for_workers() -> None:
    for module in _NEEDED_BY_WORKERS:
        importlib.import_module(module)
    if "numba" in sys.modules:
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()  # numba imports most of itself only for the first kernel


def _serve(listener: int, watched: int) -> NoReturn:
    try:
        log.handlers.clear()  # only the coordinator speaks to the user
        log.setLevel(logging.NOTSET)
        gc.freeze()  # a collection would touch, and so copy, every shared page
        forkserver.main(listener, watched, [])
    finally:
        os._exit(0)
