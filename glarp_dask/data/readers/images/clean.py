"""Cleaning of scans and region tables: in space frame by frame, then in time run by run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, log, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.lazy import change_blocks
from glarp_dask.data.provenance import MOST_NAMED, name_files
from glarp_dask.data.readers.image_options import ImageOptions, file_list
from glarp_dask.data.readers.images.confounds import read_censor, read_confounds
from glarp_dask.data.readers.images.geometry import geometry_kind
from glarp_dask.data.readers.images.loading import Version
from glarp_dask.data.readers.images.mesh import with_mesh
from glarp_dask.data.readers.images.run_smoothing import smooth_runs
from glarp_dask.data.readers.images.smoothing import smooth
from glarp_dask.data.readers.images.timing import FRAME
from glarp_dask.data.series import segment_slices
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.runs import changed_runs, runs_digest

_IN_TIME = ("detrend", "high_pass", "standardize", "confound_columns", "max_displacement", "dummy_scans")
_SPARE_FRAMES = 2
_CELLS_IN_CACHE = 250_000

Tell = Callable[[str], None]


@dataclass(frozen=True)
class Run:
    rows: slice
    kept: Array
    """Booleans (frame,): false where a frame is censored."""
    basis: Array | None
    """Orthonormal (frame, k) nuisance signals, zero at censored frames. None if nothing is regressed out."""

    @property
    def changes(self) -> bool:
        return self.basis is not None or not self.kept.all()


@dataclass(frozen=True)
class _Recipe:
    """All that is needed to plan the cleaning of one run, on any worker."""

    rows: slice
    name: str
    tr: float | None
    confounds: Version | None
    censor: Version | None
    options: ImageOptions
    taken: Array | None = field(default=None, repr=False)
    """Booleans (row,): false during the scanner's pauses, for which side files have no rows."""

    def plan(self) -> tuple[Run, list[str]]:
        """The plan, and the confounds that it uses."""
        n_rows, options, used = self.rows.stop - self.rows.start, self.options, []
        taken = np.ones(n_rows, bool) if self.taken is None else self.taken
        n_frames, frame_of_row = int(taken.sum()), np.cumsum(taken) - 1
        signals = _drifts(n_rows, self.tr, options)
        censored = np.arange(n_frames) < options.dummy_scans
        if self.confounds:
            confounds, censored = read_confounds(Path(self.confounds.path), n_frames, options)
            signals += list(confounds.to_numpy()[frame_of_row].T)
            used = list(confounds)
        if self.censor:
            censored = censored | read_censor(Path(self.censor.path), n_frames, options.dummy_scans)
        if (n_kept := np.count_nonzero(~censored)) < n_frames / 2:
            warn(f"{self.name} keeps only {n_kept:,} of its {n_frames:,} frames after censoring.")
        kept = taken & ~censored[frame_of_row]
        return _plan_run(self.rows, kept, signals, options.standardize, self.name), used

    def clean_in_place(self, values: Array) -> Array:
        for version in filter(None, (self.confounds, self.censor)):
            version.require_same()
        with collect_warnings(quiet=True):  # they were given when the cohort was opened
            run = self.plan()[0]
        _clean_run(values, values, run, self.options.standardize)
        return values


def clean(data: xr.DataArray, options: ImageOptions, tell: Tell = lambda _: None) -> xr.DataArray:
    """Apply the cleaning options, and `tell` each step. Lazy data stay lazy, and `data` is not changed."""
    if options.atlas and geometry_kind(data.attrs) != "regions":
        raise InputError("'atlas' applies to NIfTI, CIFTI and GIFTI files, as they are read. Leave it out.")
    if options.tr and step_seconds(data) != options.tr:
        data = _in_seconds(data, options.tr)
    if options.surface:
        data = with_mesh(data, file_list(options.surface))
    lengths = tuple(rows.stop - rows.start for rows in segment_slices(data))
    by_runs = data.dtype == np.float32 and bool(runs_digest(data.data)) and data.data.chunks[0] == lengths
    if options.smoothing_fwhm and data.attrs.get("smoothing_fwhm") != options.smoothing_fwhm:
        smoothed = (smooth_runs if by_runs else smooth)(data, options.smoothing_fwhm)
        data = data.copy(deep=False, data=smoothed).assign_attrs(smoothing_fwhm=options.smoothing_fwhm)
    if options.smoothing_fwhm:
        tell(f"Each frame was smoothed with a Gaussian of {options.smoothing_fwhm:g} mm (FWHM).")
    recipes = _recipes(data, options)
    if by_runs:
        # The plans are made here for their errors and warnings, but would be too large to keep and send.
        if sum(run.changes for run in _planned(recipes, options, tell)):
            changes = [recipe.clean_in_place for recipe in recipes]
            data = data.copy(deep=False, data=changed_runs(data.data, changes, repr(recipes)))
        return data
    runs = list(_planned(recipes, options, tell))
    if any(run.changes for run in runs):
        dtype = data.dtype if data.dtype == np.float32 else np.dtype(float)
        work = partial(_clean_block, runs=runs, standardize=options.standardize, dtype=dtype)
        data = data.copy(deep=False, data=change_blocks(data.data, work, dtype))
    return data


def _in_seconds(data: xr.DataArray, tr: float) -> xr.DataArray:
    if isinstance(data.attrs.get("step"), str):
        raise InputError("'tr' is for data whose rows are numbered, but these have dates. Leave it out.")
    coords: dict[str, object] = {"time": np.arange(data.sizes["time"]) * tr}
    if "segment_time" in data.coords:
        own = [np.arange(rows.stop - rows.start) * tr for rows in segment_slices(data)]
        coords["segment_time"] = "time", np.concatenate(own)
    return data.assign_coords(coords).assign_attrs(step=tr, time_unit="s")


def _one_for_each(files: list[Path], n_runs: int, option: str) -> list[Version | None]:
    if files and len(files) != n_runs:
        raise InputError(
            f"{option!r} needs a file for each run, in the same order, but it has {len(files)} for {n_runs}."
        )
    return [*map(Version.of, files)] or [None] * n_runs


def _recipes(data: xr.DataArray, options: ImageOptions) -> list[_Recipe]:
    for option in ("confound_columns", "max_displacement"):
        if getattr(options, option) and not options.confounds:
            raise InputError(f"{option!r} needs the tables that it refers to. Give them as 'confounds'.")
    segments = segment_slices(data)
    tables = _one_for_each(file_list(options.confounds), len(segments), "confounds")
    censors = _one_for_each(file_list(options.censor), len(segments), "censor")
    in_time = ImageOptions(**{name: getattr(options, name) for name in _IN_TIME})
    tr = step_seconds(data)
    taken = data[FRAME].notnull().to_numpy() if FRAME in data["time"].coords else None
    return [
        _Recipe(
            rows,
            f"Run {number}" if len(segments) > 1 else "The run",
            tr,
            table,
            censor,
            in_time,
            None if taken is None else taken[rows],
        )
        for number, (rows, table, censor) in enumerate(zip(segments, tables, censors, strict=True), 1)
    ]


def _planned(recipes: list[_Recipe], options: ImageOptions, tell: Tell) -> Iterator[Run]:
    """Each run's plan, and at the end a word on what they do."""
    used: dict[str, None] = {}
    n_censored = n_frames = 0
    for recipe in recipes:
        run, confounds = recipe.plan()
        used |= dict.fromkeys(confounds)
        n_censored += int(np.count_nonzero(~run.kept if recipe.taken is None else ~run.kept & recipe.taken))
        n_frames += len(run.kept) if recipe.taken is None else int(recipe.taken.sum())
        yield run
    if used:
        log.info("Regressed out the mean and the confounds %s.", name_some(used, 8))
    if n_censored:
        log.info("Censored %s of %s frames, which count as missing.", n_censored, n_frames)
    for sentence in (*_censoring(options, n_censored, n_frames), *_regression(options, list(used))):
        tell(sentence)


def _censoring(options: ImageOptions, n_censored: int, n_frames: int) -> Iterator[str]:
    rules = []
    if options.dummy_scans:
        rules.append(f"the first {options.dummy_scans:,} of each run (dummy scans, unless cut off already)")
    if options.max_displacement:
        rules.append(f"those with a framewise displacement above {options.max_displacement:g} mm")
    if options.censor:
        rules.append(f"those marked in {name_files(file_list(options.censor))}")
    if options.confounds and n_censored:
        rules.append("any that the confounds mark as not in a steady state or, if chosen, as motion outliers")
    if rules:
        yield f"{n_censored:,} of {n_frames:,} frames were censored and count as missing: {'; '.join(rules)}."


def _regression(options: ImageOptions, confounds: list[str]) -> Iterator[str]:
    if options.detrend:
        yield "Each series was detrended: its mean and linear trend were removed, run by run."
    if options.high_pass:
        yield f"A high-pass filter of cosines removed drifts slower than {options.high_pass:g} Hz."
    if confounds:
        yield (
            f"The mean and {len(confounds):,} confound{'s' * (len(confounds) > 1)} from "
            f"{name_files(file_list(options.confounds))} were regressed out of each run: "
            f"{name_some(confounds, MOST_NAMED)}."
        )
    if options.detrend + bool(options.high_pass) + bool(confounds) > 1:
        yield "These were removed together, in one regression on the frames that were kept."
    if options.standardize:
        yield "Each series was standardised to mean 0 and variance 1 in every run."


def _drifts(n_frames: int, tr: float | None, options: ImageOptions) -> list[Array]:
    """A line, and the cosines cos(πk(t + ½)/T) whose frequency k / (2·T·tr) is at most `high_pass`."""
    phase = (np.arange(n_frames) + 0.5) / n_frames
    drifts = [phase] if options.detrend else []
    if not options.high_pass:
        return drifts
    if tr is None:
        raise InputError("'high_pass' is in Hz, but nothing says how far apart the frames are. Give 'tr'.")
    if options.high_pass >= 0.5 / tr:
        raise InputError(
            f"'high_pass' is {options.high_pass:g} Hz, but frames {tr:g} s apart hold nothing above "
            f"{0.5 / tr:.3g} Hz. For a cut-off period of 128 s, give 0.0078."
        )
    n_cosines = int(2 * n_frames * tr * options.high_pass)
    return [*drifts, *(np.cos(np.pi * k * phase) for k in range(n_cosines + 1))]


def _plan_run(rows: slice, kept: Array, signals: list[Array], standardize: bool, name: str) -> Run:
    n_kept = int(kept.sum())
    if not n_kept or not (signals or standardize):
        return Run(rows, kept, None)
    basis = _orthonormal(np.reshape(signals, (len(signals), len(kept))).T, kept)
    if n_kept < basis.shape[1] + _SPARE_FRAMES:
        raise InputError(
            f"{name} is too short to clean: it has {n_kept:,} usable frames, and removing the mean and "
            f"{len(signals):,} drifts and confounds would leave nothing. Use fewer of those, or a longer run."
        )
    return Run(rows, kept, basis)


def _orthonormal(signals: Array, kept: Array) -> Array:
    """A basis of the signals over the kept frames. It includes a constant, and repeats drop out."""
    centred = signals[kept] - signals[kept].mean(axis=0)
    size = np.linalg.norm(centred, axis=0)
    varies = size > 1e-10 * np.linalg.norm(signals[kept], axis=0)
    columns = np.column_stack(
        [np.full(len(centred), len(centred) ** -0.5), centred[:, varies] / size[varies]]
    )
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    basis = np.zeros((len(kept), np.count_nonzero(singular > 1e-8)))
    basis[kept] = left[:, : basis.shape[1]]
    return basis


def _clean_block(values: Array, runs: list[Run], standardize: bool, dtype: np.dtype) -> Array:
    out = np.empty_like(values, dtype)
    for run in runs:
        _clean_run(values[run.rows], out[run.rows], run, standardize)
    return out


def _clean_run(values: Array, out: Array, run: Run, standardize: bool) -> None:
    for columns in cut(values.shape[1], max(64, _CELLS_IN_CACHE // len(run.kept))):
        part = values[:, columns].astype(out.dtype)
        if run.basis is not None:
            _regress_out(part, run.basis, run.kept, standardize)
        part[~run.kept] = np.nan
        out[:, columns] = part


def _regress_out(values: Array, basis: Array, kept: Array, standardize: bool) -> None:
    """In place, Y ← Y − QQ′Y over each series' observed frames. `values` is (frame, series)."""
    values[~kept] = 0
    seen = np.isfinite(values)
    if seen.all():
        return _project(values, basis, kept, standardize)
    seen[~kept] = False
    patterns: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.packbits(seen, axis=0).T):
        patterns.setdefault(pattern.tobytes(), []).append(column)
    for columns in patterns.values():
        own = seen[:, columns[0]]
        part = np.where(own[:, None], values[:, columns], 0)
        own_basis = _orthonormal(basis, own) if own.any() else basis
        if own.sum() > own_basis.shape[1]:
            _project(part, own_basis, own, standardize)
            values[:, columns] = np.where(own[:, None], part, np.nan)
        else:
            values[:, columns] = np.nan
    return None


def _project(values: Array, basis: Array, kept: Array, standardize: bool) -> None:
    # Taking off one frame first spares float32 the baseline, and leaves a constant series exactly zero.
    values -= values[np.argmax(kept)].copy()
    values[~kept] = 0
    basis = basis.astype(values.dtype)
    weights = basis.T @ values
    values -= (weights.T @ basis.T).T if values.flags.f_contiguous else basis @ weights
    left, removed = np.einsum("ts,ts->s", values, values), np.einsum("ks,ks->s", weights, weights)
    only_rounding = left <= removed * (100 * np.finfo(values.dtype).eps) ** 2
    values[:, only_rounding] = 0
    if standardize:
        values /= np.where(only_rounding, 1, np.sqrt(left / (kept.sum() - 1))).astype(values.dtype)
