"""Fitting all subjects on held maps, and collecting the results without holding their frames in memory."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from glarp_dask._core.errors import RunError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.models.core.records import join_blocks, pack, unpack
from glarp_dask.models.lds.cohort.runs import Runs, batched
from glarp_dask.models.lds.cohort.subject import HeldMaps, SubjectRows, SubjectSums, fit_subject
from glarp_dask.models.lds.cohort.sums import added
from glarp_dask.models.lds.dataset import Smoothing, lds_dataset
from glarp_dask.models.lds.dynamics import StateProcess
from glarp_dask.models.lds.em import Penalties
from glarp_dask.models.lds.maps import Maps
from glarp_dask.models.lds.scan import Totals

_MOST_BYTES_IN_MEMORY = 2**20
_WORST_FIRST = ("objective rose", "iteration cap", "converged")


class OnHeldMaps(NamedTuple):
    """The status is the worst that any subject's EM ended with."""

    dataset: xr.Dataset
    objective: float
    status: str


def fit_on_held_maps(
    cohort: Runs, names: list[str], held: HeldMaps, status: str = "converged", ridge: float = 0.0
) -> OnHeldMaps:
    """One reading of the data. No subject's result depends on another's.

    `status` and `ridge` are those of the fit of the maps.
    """
    given, places = held.maps, cohort.slices
    size, process = given.loadings.shape[1], given.process
    observed, transitions = np.zeros(cohort.lengths.sum(), dtype=bool), process.transitions.copy()
    sums, outcomes = None, {status}
    with ExitStack() as stack:
        states = _Rows(stack, (len(observed), size), float)
        baseline = _Rows(stack, (len(cohort), cohort.n_series), cohort.dtype)
        own_maps = _Rows(stack, (len(names), cohort.n_series * held.own_maps, size), cohort.dtype)
        for parts, found in _results(cohort, held):
            more, rows = unpack("sums", SubjectSums, found), unpack("rows", SubjectRows, found)
            sums = more if sums is None else added([sums, more])
            outcomes.update(rows.status.tolist())
            runs = cohort[np.concatenate([part.numbers for part in parts])]
            for number, frames, level in zip(runs.numbers, runs.slices, rows.baseline, strict=True):
                states.write(places[number].start, rows.states[frames])
                observed[places[number]] = rows.observed[frames]
                baseline.write(number, level[None])
            for part, transition, own in zip(parts, rows.transition, rows.own_maps, strict=True):
                transitions[part.subjects[0]] = transition
                own_maps.write(part.subjects[0], own[None])
        means, levels, own = states.values(), baseline.values(), own_maps.values()
    assert sums is not None
    _warn_of_empty_subjects(cohort, names, observed)

    usable = sums.noise > 0 if given.usable is None else given.usable
    totals = Totals(cohort.dtype, cohort.slices, cohort.subjects, sums.tally, usable)
    process, noise = process._replace(transitions=transitions), given.noise
    if noise is None:
        noise = np.where(usable, sums.noise / np.maximum(sums.tally.counts, 1), 1.0)
        process = process._replace(noise=sums.state_noise / max(observed.sum(), 1))
    smoothing = Smoothing(
        sums.moments.moments()._replace(means=means),
        sums.log_likelihood,
        observed,
        levels,
        rows.last_state[-1],
        rows.last_covariance[-1],
        sums.residuals,
        found["last_residual"],
    )
    status = next(outcome for outcome in _WORST_FIRST if outcome in outcomes)
    maps = Maps.without_frames(totals, given.loadings, noise)
    dataset = lds_dataset(totals, maps, process, smoothing, status)
    dataset["roughness"] = ("target", "source"), given.roughness
    if held.own_maps:
        dataset["subject_maps"] = ("subject", "series", "state"), own
    penalties = Penalties(0.0, ridge, 0.0, given.penalty_for(observed.sum() / len(names)))
    objective = sums.objective + penalties.on_weights(maps, process)
    return OnHeldMaps(dataset.assign(penalty=penalties.penalty), objective, status)


def _results(cohort: Runs, held: HeldMaps) -> Iterator[tuple[list[Runs], State]]:
    """If the transition matrices are held too, even one subject's runs can go to different tasks."""
    batches = batched(cohort.by_subject() if held.max_iter else cohort.singly())
    process = held.maps.process
    # Each task is sent the transition matrices of its own subjects alone.
    held = replace(held, maps=held.maps._replace(process=process.of_subjects(cohort.subjects[:0])))
    items = [[(runs, process.of_subjects(runs.subjects[:1])) for runs in batch] for batch in batches]
    found = stream_blocks(_fit_batch, items, share(held), label="Subjects on the maps", resumable=True)
    return zip(batches, found, strict=True)


def _fit_batch(batch: list[tuple[Runs, StateProcess]], held: HeldMaps) -> State:
    sums, rows, residuals = zip(*(fit_subject(runs, process, held) for runs, process in batch), strict=True)
    return pack("sums", added(sums)) | pack("rows", join_blocks(rows)) | {"last_residual": residuals[-1]}


def _warn_of_empty_subjects(cohort: Runs, names: list[str], observed: Array) -> None:
    frames = np.add.reduceat(observed, [run.start for run in cohort.slices], dtype=int)
    if (empty := np.bincount(cohort.subjects, frames) == 0).any() and len(names) > 1:
        warn(f"These subjects have no observed frame, and so no edges: {name_some(np.array(names)[empty])}.")


class _Rows:
    """An array that is written a few rows at a time. It lies in a nameless temporary file."""

    def __init__(self, stack: ExitStack, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._row_bytes = int(np.prod(shape[1:])) * self._dtype.itemsize
        self._file: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def write(self, row: int, values: Array) -> None:
        try:
            self._file.seek(row * self._row_bytes)
            self._file.write(values.astype(self._dtype).tobytes())
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot keep the subjects' results in {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or name another folder in the variable TMPDIR."
            ) from error

    def values(self) -> Array:
        """A large array is mapped and not read. The map outlives the file's closing."""
        self._file.seek(0)
        if self._row_bytes * self._shape[0] <= _MOST_BYTES_IN_MEMORY:
            return np.frombuffer(bytearray(self._file.read()), self._dtype).reshape(self._shape)
        return np.asarray(np.memmap(self._file, self._dtype, "c", shape=self._shape))
