"""Holding the files of one call of `read` to what they were when it began."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from glarp_dask._core.errors import InputError, collect_warnings, name_some
from glarp_dask._core.options import FILE
from glarp_dask.data.readers.inputs import expand
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.data.stamps import Stamp, unchanged, watch


@contextmanager
def steady_inputs(given: object, files: list[str], options: ReadOptions) -> Iterator[None]:
    """Refuse what the block read if a file or side file changed, or if `given` now names other `files`."""
    stamps = [Stamp.of(file) for file in [*files, *_side_files(options)]]
    with unchanged(stamps):
        yield
    with collect_warnings(quiet=True):
        if added := sorted(set(expand(given)) - set(files)):
            raise InputError(
                f"The inputs changed while they were read: {name_some(added)} appeared. Read them again once "
                "they are complete."
            )
    watch(stamps)


def _side_files(options: ReadOptions) -> list[str]:
    files: list[str] = []
    for name, declared in ReadOptions.model_fields.items():
        if FILE in declared.metadata and (named := getattr(options, name)):
            with collect_warnings(quiet=True), suppress(InputError):  # which their reader will explain
                files += expand(named)
    return files
