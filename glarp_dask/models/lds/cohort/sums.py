"""Adding up what groups of runs have found."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.lds.dynamics import StateMoments

Sums = TypeVar("Sums")


class MomentSums(NamedTuple):
    """The states' moments without their frames, in a form that adds up over runs."""

    subjects: Array
    before: Array
    """By subject, as in `StateMoments`; and so are the next two."""
    across: Array
    after: Array
    n_runs: int
    first_sum: Array
    """Σ E[x] over the runs' first states; then Σ E[x x′]."""
    first_second: Array

    @classmethod
    def of(cls, moments: StateMoments, subjects: Array) -> "MomentSums":
        """`subjects` (run) are the numbers that these runs' subjects have in the cohort."""
        count, mean = len(subjects), moments.first_mean
        pairs = moments.before, moments.across, moments.after
        second = moments.first_scatter + count * np.outer(mean, mean)
        return cls(np.unique(subjects), *pairs, count, count * mean, second)

    def moments(self) -> StateMoments:
        """Of the whole cohort, with no frames and no patterns."""
        size, mean = len(self.first_sum), self.first_sum / self.n_runs
        scatter = self.first_second - self.n_runs * np.outer(mean, mean)
        return StateMoments(
            np.empty((0, size)),
            np.empty((0, size, size)),
            self.before,
            self.across,
            self.after,
            mean,
            scatter,
        )


def added(parts: Sequence[Sums]) -> Sums:
    """The sum of arrays, or of named tuples field by field. Moments are added subject by subject."""
    return _added(parts)


def _added(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], MomentSums):
        subjects, *pairs, n_runs, first_sum, first_second = zip(*parts, strict=True)
        distinct, positions = np.unique(np.concatenate(subjects), return_inverse=True)
        before, across, after = (np.zeros((len(distinct), *each[0].shape[1:])) for each in pairs)
        for total, each in zip((before, across, after), pairs, strict=True):
            np.add.at(total, positions, np.concatenate(each))
        return MomentSums(distinct, before, across, after, *map(_added, (n_runs, first_sum, first_second)))
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(_added, zip(*parts, strict=True)))
    return sum(parts[1:], parts[0])
