"""The option `unreadable`: a damaged run stops the work, or is reported and left out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.readers.image_options import file_list
from glarp_dask.data.readers.images.loading import LEFT, RIGHT, load_image, side_of
from glarp_dask.data.readers.images.nifti import NiftiScan
from glarp_dask.data.readers.inputs import SKIP_ADVICE
from glarp_dask.data.readers.options import ReadOptions

_SIDE_FILES = ("mask", "confounds", "censor", "events")


@contextmanager
def advising_to_skip(advise: bool = True) -> Iterator[None]:
    """Let the message about an unreadable file name the option."""
    try:
        yield
    except InputError as error:
        if not advise:
            raise
        raise InputError(f"{error} {SKIP_ADVICE}") from error


@contextmanager
def missing_if_damaged(blank: Callable[[], object], skip: bool, several: bool = True) -> Iterator[None]:
    """Around the reading of a run's values, when it is too late to leave the run out."""
    with advising_to_skip(several):
        try:
            yield
        except InputError as error:
            if not (skip and several):
                raise
            blank()
            warn(f"An unreadable run counts as missing: {error}")


def without_unreadable(files: list[str], options: ReadOptions) -> tuple[list[str], ReadOptions]:
    """The files of the runs that open, and the options without the side files of the others."""
    runs, faults = _runs(files), {}
    for number, run in enumerate(runs):
        try:
            for place in run:
                _try_opening(file_list(files[place])[0])
        except InputError as error:
            faults[number] = error
    if len(faults) == len(runs):
        raise InputError(f"No run can be read. {faults[0]}")
    if not faults:
        return files, options
    for fault in faults.values():
        warn(f"An unreadable run is left out: {fault}")
    lost = {place for number in faults for place in runs[number]}
    sides = {}
    for name in _SIDE_FILES:
        given = file_list(getattr(options, name))
        # Two masks for the hemispheres of two runs serve both.
        if len(given) == len(files):
            sides[name] = [path for place, path in enumerate(given) if place not in lost]
        elif len(given) == len(runs) and not (name == "mask" and len(given) == len(runs[0])):
            sides[name] = [path for number, path in enumerate(given) if number not in faults]
    return [file for place, file in enumerate(files) if place not in lost], options.model_copy(update=sides)


def _runs(files: list[str]) -> list[tuple[int, ...]]:
    """The positions of each run's files. A damaged hemisphere can be told only by its name."""
    sides = [side_of(Path(file)) if file.lower().endswith((".gii", ".gii.gz")) else None for file in files]
    left, right = ([place for place, own in enumerate(sides) if own == side] for side in (LEFT, RIGHT))
    paired = len(left) == len(right) == len(files) / 2
    return list(zip(left, right, strict=True)) if paired else [(place,) for place in range(len(files))]


def _try_opening(path: Path) -> None:
    import nibabel

    if isinstance(image := load_image(path), nibabel.Nifti1Pair):
        NiftiScan(path, image).foreground(briefly=True)
