"""A progress bar on standard error, when that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from glarp_dask._core.errors import set_within

_drawing: ContextVar[bool] = ContextVar("drawing", default=False)


@contextmanager
def progress(label: str | None, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps. Only the outermost labelled loop is drawn."""
    if label is None or _drawing.get() or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with no_progress(), Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


def no_progress() -> AbstractContextManager[None]:
    """Keep the loops inside the block from drawing a bar."""
    return set_within(_drawing, True)
