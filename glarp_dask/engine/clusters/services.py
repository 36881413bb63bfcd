"""What the clients of Dask Gateway and of Kubernetes both need."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from distributed.utils import LoopRunner

from glarp_dask._core.errors import RunError


@cache
def lasting_loop() -> LoopRunner:
    """A `Gateway` closes once more when it is collected, and prints a traceback if its loop has ended."""
    runner = LoopRunner()
    runner.start()
    return runner


@contextmanager
def starting(service: str, advice: str) -> Iterator[None]:
    """These libraries pass on the errors of their HTTP clients, which have no common class."""
    try:
        yield
    except Exception as error:
        reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RunError(f"{service} did not start a cluster: {reason}. {advice}.") from error
