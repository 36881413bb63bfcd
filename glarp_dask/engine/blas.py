"""One BLAS thread while we work: the engine's blocks use the cores.

NumPy and SciPy each bring a BLAS whose idle threads spin. Between small products of both, they make a fit
several times slower than one thread does.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from threading import Lock

from threadpoolctl import ThreadpoolController


class _Limit:
    """The setting is the whole process's, so the last of its holders puts the user's own back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = Lock(), 0, ExitStack()
        self._limited: ThreadpoolController | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if (libraries := _libraries(len(sys.modules))) is not self._limited:
                self._undo.enter_context(libraries.limit(limits=1))
            self._limited, self._holders = libraries, self._holders + 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()
                    self._limited = None


one_blas_thread = _Limit().held


@lru_cache(maxsize=1)
def _libraries(_modules_loaded: int) -> ThreadpoolController:
    """Finding the thread pools is slow, and only an import can add one."""
    return ThreadpoolController()
