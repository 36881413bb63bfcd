"""Work kept on disk as it is done, so that the same fit, run again, resumes.

`glarp fit` keeps its progress in `.RESULT.zarr.checkpoints`, beside the result or, if that is remote, in the
current folder. Row-wise fits save each block of targets when it finishes, in any order. Iterative fits save
after a step when 5 s have passed (`DASK_GLARP__CHECKPOINT_SECONDS`). Checkpoints of other data, options or
versions are ignored, a damaged one is redone, and the folder is removed once the result is saved.
"""

import hashlib
import io
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.errors import RunError, log, set_within
from glarp_dask._version import __version__

State = dict[str, Any]
"""Named arrays, numbers and strings. After a restore, each value is a NumPy array or scalar."""


@dataclass
class _Scope:
    folder: Path
    key: str = __version__
    uses: Counter[str] = field(default_factory=Counter)
    resumed: bool = False


_scope: ContextVar[_Scope | None] = ContextVar("checkpoint_scope", default=None)


@contextmanager
def checkpoints_in(folder: Path | None) -> Iterator[None]:
    """Keep the checkpoints of the fits inside the block in `folder`; with None, keep none."""
    with set_within(_scope, None if folder is None else _Scope(folder)):
        yield


@contextmanager
def checkpoints_for(identity: Callable[[], str]) -> Iterator[None]:
    """Tie the checkpoints inside the block to one model and its data, so that no other fit takes them."""
    outer = _scope.get()
    with set_within(_scope, outer and _Scope(outer.folder, f"{outer.key}/{identity()}")):
        yield


class Checkpoint:
    """The saved states of one loop. A fit is deterministic, so its n-th loop of a name is always the same."""

    def __init__(self, name: str) -> None:
        self._prefix: Path | None = None
        self._scope = scope = _scope.get()
        if scope:
            scope.uses[name] += 1
            digest = hashlib.sha256(f"{scope.key}/{name}/{scope.uses[name]}".encode()).hexdigest()
            self._prefix = scope.folder / digest[:24]

    @property
    def is_kept(self) -> bool:
        return self._prefix is not None

    def has(self, part: int = 0) -> bool:
        return self._content(part) is not None

    def restore(self, part: int = 0, *, quiet: bool = False) -> State | None:
        """The saved state, or None if there is none or it fails its checksum."""
        if self._scope is None or (content := self._content(part)) is None:
            return None
        if not (quiet or self._scope.resumed):
            self._scope.resumed = True
            log.info("Resuming from the checkpoints in %s.", self._scope.folder)
        with np.load(io.BytesIO(content), allow_pickle=False) as saved:
            return {name: saved[name][()] for name in saved}

    def _content(self, part: int) -> bytes | None:
        try:
            content = Path(f"{self._prefix}-{part}.npz").read_bytes() if self._prefix else b""
        except OSError:
            return None
        return content if len(content) > 4 and content[-4:] == _checksum(memoryview(content)[:-4]) else None

    def save(self, state: State, part: int = 0) -> None:
        if self._prefix is None:
            return
        unfinished = Path(f"{self._prefix}-{part}.part")
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **state)
        try:
            unfinished.parent.mkdir(parents=True, exist_ok=True)
            with unfinished.open("wb") as file:
                file.writelines([content.getbuffer(), _checksum(content.getbuffer())])
            unfinished.replace(unfinished.with_suffix(".npz"))
        except OSError as error:
            with suppress(OSError):
                unfinished.unlink()
            raise RunError(
                f"Cannot write a checkpoint in {unfinished.parent}: {error.strerror}. "
                "Make room there or choose another place, and run the same command again."
            ) from error


def _checksum(content: memoryview) -> bytes:
    """Of the whole file: the archive's own sums do not cover its list of names."""
    return zlib.crc32(content).to_bytes(4)
