"""Folders that last as long as a run."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed.diskutils import WorkSpace

from glarp_dask._core.errors import RunError


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A folder that only this user can read. If the run is killed, the next one on this host removes it."""
    try:
        # Some shared file systems keep their locks for each host alone.
        scratch = WorkSpace(str(folder / f"glarp-scratch-{socket.gethostname()}")).new_work_dir(prefix="run-")
    except OSError as error:
        raise RunError(
            f"Cannot write in {folder}: {error.strerror}. Make room there, or choose another `shared_folder`."
        ) from error
    try:
        yield Path(scratch.dir_path)
    finally:
        scratch.release()
