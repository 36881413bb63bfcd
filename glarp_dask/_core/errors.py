"""The package's errors, warnings and log."""

import importlib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TypeVar

Value = TypeVar("Value")

log = logging.getLogger("glarp_dask")

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


class InputError(ValueError):
    """The data or an option cannot be used. The message says why and what to do."""


class RunError(RuntimeError):
    """Sound input could not be worked through: a full disk, a lost cluster."""


class FatalTaskError(RunError):
    """One task ends every worker that takes it."""


class DataWarning(UserWarning):
    """The work went on, but something deserves a look."""


def warn(message: str) -> None:
    """Warn the user, and keep the message for the result that is being built."""
    for notes in _collectors.get():
        if message not in notes:
            notes.append(message)
    if not _quiet.get():
        warnings.warn(message, DataWarning, stacklevel=2)


@contextmanager
def collect_warnings(*, quiet: bool = False) -> Iterator[list[str]]:
    """List what `warn` is given inside the block. With `quiet`, it is not passed on."""
    notes: list[str] = []
    collectors = (notes,) if quiet else (*_collectors.get(), notes)
    with set_within(_collectors, collectors), set_within(_quiet, quiet or _quiet.get()):
        yield notes


def name_some(labels: Iterable[object], most: int = 5) -> str:
    """Quote the first few labels for a message: `'a', 'b' and 7 more`."""
    names = [repr(str(label)) for label in labels]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module}, which is not installed. Install glarp-dask with its "
            f"'{extra}' extra: run pip install '.[{extra}]' in its folder."
        ) from error


@contextmanager
def set_within(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable this value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
