"""Image files as one (time, series) array, with a segment for each run."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import available_memory
from glarp_dask._core.types import Array
from glarp_dask.data.fingerprints import named_by_content
from glarp_dask.data.lazy import Scratch, lazy_blocks
from glarp_dask.data.provenance import name_files
from glarp_dask.data.readers.image_options import file_list
from glarp_dask.data.readers.images.cifti import CiftiScan, read_runs
from glarp_dask.data.readers.images.cifti_header import CiftiImage
from glarp_dask.data.readers.images.cohort import Mask, lazy_cohort
from glarp_dask.data.readers.images.gifti import Hemisphere, pair_hemispheres
from glarp_dask.data.readers.images.loading import load_image
from glarp_dask.data.readers.images.mesh import mesh_sizes
from glarp_dask.data.readers.images.nifti import NiftiScan, Volume
from glarp_dask.data.readers.images.regions import read_atlas, read_mask, region_means
from glarp_dask.data.readers.images.run_smoothing import smooth_runs
from glarp_dask.data.readers.images.smoothing import Smoother, VolumeSmoother
from glarp_dask.data.readers.images.space import ImageScan, pack_integers
from glarp_dask.data.readers.images.timing import FRAME, repetition_time, volume_times
from glarp_dask.data.readers.images.unreadable import advising_to_skip, missing_if_damaged
from glarp_dask.data.readers.images.versions import ask_about_versions
from glarp_dask.data.readers.inputs import run_labels
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.data.run_labels import on_time
from glarp_dask.engine.blocks import series_slices
from glarp_dask.engine.runs import is_cohort, runs_digest

Result = TypeVar("Result")

_LARGEST_IN_MEMORY = 500_000_000
_MOST_THREADS = 4
_MOST_FILES_KEPT = 8


def read_images(paths: Sequence[Any], options: ReadOptions) -> xr.DataArray:
    """Read NIfTI, CIFTI or GIFTI runs as float32. Large ones are left on disk, behind a Dask array."""
    files = file_list(list(paths))
    if options.stack != "segments":
        ask_about_versions(files)
    scans = _open(files, options)
    clock, attrs = _clock(scans, options.tr)
    masks = _given_masks(scans, files, file_list(options.mask))
    if options.invert_mask:
        raise InputError("'invert_mask' is for tables and grids. A mask image marks what to keep.")
    lengths, skip = [scan.n_frames for scan in scans], options.unreadable == "skip"
    if options.atlas:
        values, coords, geometry = _by_region(scans, masks, file_list(options.atlas), skip)
        remark = "the means of the atlas's regions"
        within = f"the mask {name_files(file_list(options.mask))}" if masks else "what has a signal"
        step = (
            f"The series are the means of the {len(coords['series']):,} regions of the atlas "
            f"{name_files(file_list(options.atlas))}, within {within}."
        )
    else:
        may_be_cohort = not named_by_content() and is_cohort(lengths, scans[0].space.size)
        masks = masks or [Mask.of(_automatic_mask(scans, may_be_cohort or skip))] * len(scans)
        kept = _union(masks, scans[0].space.noun)
        where = np.flatnonzero(kept)
        coords, geometry = scans[0].space.coords(where), scans[0].space.record()
        how = " kept by the mask" if options.mask else " have a signal (no mask was given)"
        size, noun = scans[0].space.size, scans[0].space.noun
        remark = f"all {noun}" if len(where) == size else f"{len(where):,} of {size:,} {noun}{how}"
        step = (
            f"The mask {name_files(file_list(options.mask))} kept {len(where):,} of {size:,} {noun}."
            if options.mask
            else f"No mask was given, and {len(where):,} of {size:,} {noun} were kept as having a signal."
        )
        if may_be_cohort and is_cohort(lengths, len(where)):
            values = lazy_cohort(scans, masks, kept, skip)
        else:
            smoother = None
            if options.smoothing_fwhm and isinstance(scans[0], NiftiScan):
                # Whole volumes pass by only now. Later, every block would have to read its neighbours too.
                voxels = np.column_stack([coords[name] for name in "ijk"])
                smoother = VolumeSmoother(voxels, geometry["affine"], options.smoothing_fwhm)
                attrs["smoothing_fwhm"] = options.smoothing_fwhm
            values = _values(scans, where, [~mask.marks()[where] for mask in masks], smoother, skip)
    labels = {name: ("series", coord) for name, coord in coords.items()}
    steps = [step]
    if FRAME in clock:
        remark += "; times from VolumeTiming"
        steps.append("The frames' times came from the sidecar's VolumeTiming, and pauses count as missing.")
    if "time_unit" not in attrs:
        remark += "; no TR is stated, so time counts frames"
        steps.append("No repetition time is stated, so time counts frames.")
    attrs |= {"geometry": geometry, "reading": remark, "steps": steps}
    data = xr.DataArray(values, clock | labels, ("time", "series"), attrs=attrs)
    if options.smoothing_fwhm and isinstance(scans[0], NiftiScan) and runs_digest(values):
        # Volumes are smoothed before any series is dropped, in a cohort as in a single scan.
        data = data.copy(deep=False, data=smooth_runs(data, options.smoothing_fwhm))
        data.attrs["smoothing_fwhm"] = options.smoothing_fwhm
    return data


def _open(paths: list[Path], options: ReadOptions) -> list[ImageScan]:
    import nibabel

    side_by_side = options.stack == "series"
    meshes = cache(lambda: mesh_sizes(file_list(options.surface)))

    def opened(path: Path) -> Any:
        with advising_to_skip(len(paths) > 1):
            image = load_image(path)
        if isinstance(image, nibabel.GiftiImage):
            return Hemisphere(path, image, keep=len(paths) <= _MOST_FILES_KEPT, meshes=meshes())
        return (CiftiScan if isinstance(image, CiftiImage) else NiftiScan)(path, image)

    files: list[Any] = []
    for path in paths:
        files.append(file := opened(path))
        if type(getattr(file, "space", file)) is not type(getattr(files[0], "space", files[0])):
            raise InputError(f"{paths[0]} and {path} are different kinds of image. Give runs of one kind.")
        if isinstance(file, CiftiScan) and file.space is not files[0].space:
            # A list of grayordinates for each run would add up.
            files[0].space.require_same(file.space, paths[0], path)
            file.space = files[0].space
        if file.n_frames < 2:
            raise InputError(
                f"{path} holds a single frame, which is too short for a time series. If it is a mask or an "
                "atlas, give it as 'mask' or 'atlas'; if it is one volume of many, merge them into one file."
            )
    if isinstance(files[0], Hemisphere):
        files = pair_hemispheres(files, side_by_side)
    elif side_by_side and len(files) > 1:
        raise InputError("Among images, stack='series' is for GIFTI hemispheres. Leave it out to read runs.")
    for scan in files[1:]:
        if scan.space is not files[0].space:
            files[0].space.require_same(scan.space, files[0].paths[0], scan.paths[0])
    return files


def _each(work: Callable[..., Result], *arguments: Sequence[Any]) -> list[Result]:
    """Work on several runs at once: decompression and copying release the GIL."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        # Each thread's warnings belong to the caller.
        tasks = [pool.submit(copy_context().run, work, *each) for each in zip(*arguments, strict=True)]
        try:
            return [task.result() for task in tasks]
        finally:
            pool.shutdown(cancel_futures=True)


def _clock(scans: list[ImageScan], tr: float | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coordinates along time, and the attributes that say what a step is."""
    listed = [None if tr else volume_times(scan) for scan in scans]
    tr = tr or repetition_time([scan for scan, times in zip(scans, listed, strict=True) if times is None])
    lengths, step = [scan.n_frames for scan in scans], tr or 1
    own = np.concatenate(
        [np.arange(n) * step if times is None else times for n, times in zip(lengths, listed, strict=True)]
    )
    if any(times is not None for times in listed):
        # The step is found from these times later, and pauses become missing rows.
        frames = np.concatenate([np.arange(length, dtype=float) for length in lengths])
        coords: dict[str, Any] = {"time": own, FRAME: ("time", frames)}
        attrs: dict[str, Any] = {"time_unit": "s"}
    else:
        coords = {"time": np.arange(sum(lengths)) * step}
        attrs = {"step": tr, "time_unit": "s"} if tr else {"step": 1}
    if len(scans) > 1:
        coords["segment"] = on_time(run_labels([str(scan.paths[0]) for scan in scans], lengths))
        coords["segment_time"] = "time", own
    return coords, attrs


def _given_masks(scans: list[ImageScan], files: list[Path], masks: list[Path]) -> list[Mask]:
    """A mask for each run, or none at all."""
    if not masks:
        return []
    if len(masks) in (1, len(scans[0].paths)):
        by_run = [tuple(masks)] * len(scans)
    elif len(masks) == len(files) == len(scans):
        by_run = [(mask,) for mask in masks]
    elif len(masks) == len(files):
        by_run = [tuple(masks[files.index(path)] for path in scan.paths) for scan in scans]
    else:
        raise InputError(f"There are {len(masks)} masks for {len(files)} images. Give one, or one for each.")
    read = cache(lambda paths: Mask.of(read_mask(scans[0].space, paths, scans[0].paths[0])))
    return [read(paths) for paths in by_run]


def _foregrounds(scans: list[ImageScan], briefly: bool) -> list[Mask]:
    """Runs that may be skipped were tried `briefly`. Damage beyond that must not stop the work here."""
    with advising_to_skip(len(scans) > 1):
        return _each(lambda scan: Mask.of(scan.foreground(briefly)), scans)


def _automatic_mask(scans: list[ImageScan], briefly: bool) -> Array:
    """What has a signal in every run."""
    mask = np.ones(scans[0].space.size, bool)
    for scan, own in zip(scans, _foregrounds(scans, briefly), strict=True):
        mask &= own.marks()
        if not mask.any():
            others = " that also does in the runs before it" * bool(own.marks().any())
            raise InputError(f"{scan.paths[0]} has no voxel that varies over time{others}. Check the image.")
    return mask


def _union(masks: list[Mask], noun: str) -> Array:
    """The locations that any run has."""
    some, every = masks[0].marks(), masks[0].marks()
    for marks in map(Mask.marks, set(masks)):
        some |= marks
        every &= marks
    if lacking := np.count_nonzero(some & ~every):
        warn(
            f"The masks differ: {lacking:,} of {some.sum():,} {noun} count as missing in some runs. One mask "
            "for all runs makes fits faster."
        )
    return some


def _values(
    scans: list[ImageScan], where: Array, absent: list[Array], smoother: Smoother | None, skip: bool
) -> Any:
    shape = sum(scan.n_frames for scan in scans), len(where)
    if files := [scan.file for scan in scans if isinstance(scan, CiftiScan)]:

        def recipe(columns: slice) -> Callable[[], Array]:
            lacking = [run[columns] if run[columns].any() else None for run in absent]
            return partial(read_runs, files, where[columns], lacking)

        return (
            recipe(slice(None))()
            if len(series_slices(shape)) == 1
            else lazy_blocks(recipe, shape, np.float32)
        )

    fits = 4 * shape[0] * shape[1] <= min(_LARGEST_IN_MEMORY, available_memory() // 4)
    out = np.empty(shape, np.float32) if fits else Scratch(shape, np.float32)

    def copy(scan: ImageScan, first: int, lacking: Array) -> None:
        def blank() -> None:
            for row in range(first, first + scan.n_frames):
                out[row : row + 1, :] = np.full((1, len(where)), np.nan, np.float32)

        with missing_if_damaged(blank, skip, len(scans) > 1):
            for rows, columns, values in scan.pieces(where):
                values[:, lacking[columns]] = np.nan
                out[slice(first + rows.start, first + rows.stop), columns] = (
                    smoother(values) if smoother else values
                )

    _each(copy, scans, np.cumsum([0, *(scan.n_frames for scan in scans[:-1])]).tolist(), absent)
    return out.lazy() if isinstance(out, Scratch) else out


def _by_region(
    scans: list[ImageScan], masks: list[Mask], paths: list[Path], skip: bool
) -> tuple[Array, dict[str, Any], Any]:
    """Every run has a column for every region of the atlas, so that regions line up whatever a run lacks."""
    space = scans[0].space
    atlas, names = read_atlas(space, paths, scans[0].paths[0])
    ids = np.unique(atlas[atlas > 0])
    region = np.where(atlas > 0, np.searchsorted(ids, atlas), -1)

    def of_run(scan: ImageScan, mask: Mask) -> Array:
        means = np.empty((scan.n_frames, len(ids)), np.float32)
        with missing_if_damaged(lambda: means.fill(np.nan), skip, len(scans) > 1):
            means[:] = region_means(scan, np.where(mask.marks(), region, -1), len(ids))
        return means

    runs = _each(of_run, scans, masks or _foregrounds(scans, skip))
    for scan, means in zip(scans, runs, strict=True):
        if len(missing := ids[np.isnan(means).all(axis=0)]):
            warn(
                f"{scan.paths[0]} has no data inside its mask for the region{'s' * (len(missing) > 1)} "
                f"{name_some(missing)}, which count{'s' * (len(missing) == 1)} as missing there."
            )
    coords: dict[str, Any] = {"series": ids}
    if names:
        coords["region"] = np.array([names.get(key, str(key)) for key in ids.tolist()], object)
    if isinstance(space, Volume):
        where = np.flatnonzero(atlas)
        places = space.millimetres(np.column_stack(np.unravel_index(where, space.shape)))
        for name, along in zip("xyz", places.T, strict=True):
            coords[name] = np.bincount(region[where], along) / np.bincount(region[where])
    return (
        np.concatenate(runs),
        coords,
        {"kind": "regions", "space": space.record(), "atlas": pack_integers(atlas)},
    )
