"""A cohort's runs, and their division into the groups that tasks load."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import dask.config
import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.regressors import regressors_of
from glarp_dask.data.series import segment_slices
from glarp_dask.engine.runs import RunBlock, is_cohort, reads_by_runs, run_blocks
from glarp_dask.models.lds.scan import CentredScan, survey_in_place, working_type

_CELLS_IN_TASK = 2**24
_SMOOTHER_WIDTH = 2000  # smoothing a frame costs about as much as reading so many series of it


def better_cut_by_runs(data: xr.DataArray) -> bool:
    """Dask's setting `glarp.lds-cut` can overrule this with "runs" or "series"."""
    if forced := dask.config.get("glarp.lds-cut", None):
        return bool(forced == "runs")
    runs = segment_slices(data)
    lengths = [run.stop - run.start for run in runs]
    return is_cohort(lengths, data.sizes["series"]) and reads_by_runs(data.data, runs)


@dataclass(frozen=True)
class Runs:
    """Some or all of a cohort's runs, not yet read. The arrays have an entry for each."""

    blocks: list[RunBlock]
    inputs: list[Array]
    """Each (time, input)."""
    numbers: Array
    """Positions among all runs of the cohort."""
    lengths: Array
    subjects: Array
    n_series: int
    dtype: type

    @classmethod
    def of(cls, data: xr.DataArray, subjects: Array) -> Self:
        slices = segment_slices(data)
        lengths = np.array([run.stop - run.start for run in slices])
        blocks = run_blocks(data.data, slices)
        inputs = np.split(regressors_of(data).to_numpy(), np.cumsum(lengths[:-1]))
        return cls(
            blocks, inputs, np.arange(len(slices)), lengths, subjects, data.shape[1], working_type(data)
        )

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, chosen: Sequence[int] | Array) -> Self:
        return replace(
            self,
            blocks=[self.blocks[position] for position in chosen],
            inputs=[self.inputs[position] for position in chosen],
            numbers=self.numbers[chosen],
            lengths=self.lengths[chosen],
            subjects=self.subjects[chosen],
        )

    @property
    def slices(self) -> list[slice]:
        """Where each run lies when these are put end to end."""
        ends = np.cumsum(self.lengths).tolist()
        return [slice(start, stop) for start, stop in zip([0, *ends[:-1]], ends, strict=True)]

    def checked(self) -> Self:
        """The same runs, once all have been read and their values need no further check."""
        return replace(self, blocks=[RunBlock(block.read) for block in self.blocks])

    def as_one_subject(self) -> Self:
        return replace(self, subjects=0 * self.subjects)

    def singly(self) -> list[Self]:
        return [self[[position]] for position in range(len(self))]

    def by_subject(self) -> list[Self]:
        """In the order of the subjects' last runs, so that the last run of all comes last."""
        order = np.argsort(self.subjects, kind="stable")
        parts = np.split(order, 1 + np.flatnonzero(np.diff(self.subjects[order])))
        return [self[part] for part in sorted(parts, key=lambda part: part[-1])]

    def in_groups(self) -> list[Self]:
        """As many successive runs as make a task."""
        ends = np.cumsum([len(batch) for batch in batched(self.singly())])
        return [self[part] for part in np.split(np.arange(len(self)), ends[:-1])]

    def scan(self, usable: Array | None) -> CentredScan:
        """Read and centre the runs. Subjects are numbered afresh, in the order of `np.unique`.

        Of a run that is longer than its entry in `lengths`, only the first frames are kept.
        """
        values = None
        for block, frames in zip(self.blocks, self.slices, strict=True):
            run = block.load(self.dtype)
            if len(self) == 1 and len(run) == frames.stop:
                values = run
                break
            values = np.empty((self.lengths.sum(), self.n_series), run.dtype) if values is None else values
            values[frames] = run[: frames.stop - frames.start]
            del run  # before the next is loaded
        assert values is not None
        subjects = np.unique(self.subjects, return_inverse=True)[1]
        inputs = np.concatenate([own[:length] for own, length in zip(self.inputs, self.lengths, strict=True)])
        return survey_in_place(values, self.slices, subjects, usable, self.dtype).driven_by(inputs)


def batched(parts: Iterable[Runs]) -> list[list[Runs]]:
    """Successive parts, joined while they are less work than a task should be. Workers play no part."""
    batches: list[list[Runs]] = []
    room = 0
    for part in parts:
        work = int(part.lengths.sum()) * max(part.n_series, _SMOOTHER_WIDTH)
        if work > room:
            batches.append([])
            room = _CELLS_IN_TASK
        batches[-1].append(part)
        room -= work
    return batches
