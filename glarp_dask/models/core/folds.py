"""Cross-validation in time order: every fold is tested on rows that come after all its training rows."""

from itertools import pairwise

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array

_ROWS_PER_FOLD = 4
_SHARE_PER_FOLD, _MOST_TESTED = 0.3, 0.6


def time_folds(n_rows: int, folds: int = 3) -> list[tuple[slice, slice]]:
    """Each fold's training rows and test rows. One fold tests the last 30%; several share the last 60%."""
    shares = np.linspace(1 - min(_SHARE_PER_FOLD * folds, _MOST_TESTED), 1, folds + 1)
    ends = np.round(shares * n_rows).astype(int)
    return [(slice(0, start), slice(start, stop)) for start, stop in pairwise(ends)]


def fold_ends(usable: Array, folds: int) -> Array:
    """(folds + 1) rows: `time_folds` over the rows that are `usable`, as positions among all rows.

    Fold k trains on all rows before the k-th end, and is tested from there to the next.
    """
    rows = np.flatnonzero(usable)
    needed = _ROWS_PER_FOLD * (folds + 2)
    if len(rows) < needed:
        raise InputError(
            f"Cross-validation with {folds} folds needs {needed} rows, but after the lags {len(rows)} are "
            "available. Use fewer lags or folds, or set `penalty` to 'ebic' or a number."
        )
    last_trained = [training.stop - 1 for training, _ in time_folds(len(rows), folds)]
    return rows[[*last_trained, -1]] + 1


def first_part_of_each(runs: list[slice], share: float) -> list[slice]:
    """The training rows of a single fold that holds out the end of every run."""
    return [slice(run.start, run.start + int(np.ceil(share * (run.stop - run.start)))) for run in runs]
