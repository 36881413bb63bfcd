"""The design of an event log at chosen steps, and its exact sums over all steps."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_CELLS_AT_ONCE = 2**22
_OWN_SHARE = 0.25


@dataclass(frozen=True)
class EventDesign:
    """Column k · n + j at step t is x = Σ_l kernels[k, l − 1] past[j, t − l], with no negative entry.

    `past` is (series, time) as CSR, and `by_time` the same as CSC.
    """

    past: sparse.csr_array
    by_time: sparse.csc_array
    kernels: Array

    @classmethod
    def of(cls, past: sparse.csr_array, kernels: Array) -> Self:
        return cls(past, past.tocsc(), kernels)

    def at(self, steps: Array) -> sparse.csr_array:
        """(step, column)."""
        events, n_series = self.by_time, self.past.shape[0]
        n_terms, lags = self.kernels.shape
        in_reach = (events.indptr[steps] - events.indptr[np.maximum(steps - lags, 0)]).astype(np.int64)
        most = np.minimum(in_reach * np.count_nonzero(self.kernels, axis=0).max(), n_terms * n_series).sum()
        index = np.int32 if most < 2**31 else np.int64
        values, columns, ends = np.empty(most), np.empty(most, index), np.zeros(len(steps) + 1, index)
        by_lag = np.ascontiguousarray(self.kernels.T)
        _fill_rows(events.indptr, events.indices, events.data, n_series, by_lag, steps, values, columns, ends)
        entries = (values[: ends[-1]], columns[: ends[-1]], ends)
        return sparse.csr_array(entries, shape=(len(steps), n_terms * n_series))

    def sums(self, used: Array) -> Array:
        """(column): Σ_t x over the steps that are `used` (time)."""
        past, lags = self.past, self.kernels.shape[1]
        used = np.r_[used, np.zeros(lags + 1, bool)]
        so_far = np.cumsum(used, dtype=np.int32)
        n_reached = so_far[past.indices + lags] - so_far[past.indices]
        whole = sparse.csr_array((past.data * (n_reached == lags), past.indices, past.indptr), past.shape)
        sums = np.outer(whole.sum(axis=1), self.kernels.sum(axis=1))
        partly = np.flatnonzero((n_reached > 0) & (n_reached < lags))
        for events in np.array_split(partly, 1 + len(partly) * lags // _CELLS_AT_ONCE):
            reached = used[past.indices[events, None] + np.arange(1, lags + 1)] @ self.kernels.T
            sources = np.searchsorted(past.indptr, events, "right") - 1
            np.add.at(sums, sources, past.data[events, None] * reached)
        return sums.T.ravel()

    def sample(
        self, target: int, taken: Array, used: Array, size: int, rng: np.random.Generator
    ) -> tuple[Array, sparse.csr_array, Array]:
        """Some of the `used` steps that are not `taken`, their rows, and how many steps each stands for.

        Half of the `size` draws are uniform. The rest follow the events of a random source, often the
        `target`, so that rare sources and bursts are met too. A draw's weight is 1 / (size · its chance).
        """
        past, n_steps = self.past, self.past.shape[1]
        n_events = np.diff(past.indptr)
        if size >= n_steps or not n_events.any():
            steps = np.setdiff1d(np.flatnonzero(used), taken, assume_unique=True)
            return steps, self.at(steps), np.ones(len(steps))
        shares = (n_events > 0) * (1 - _OWN_SHARE) / np.count_nonzero(n_events)
        shares[target] += _OWN_SHARE * (n_events[target] > 0)
        shares /= shares.sum()
        half, profile = size // 2, self.kernels.sum(axis=0)
        drawn = [rng.integers(n_steps, size=half)]
        totals = np.ones(len(shares))
        for source, count in zip(
            np.flatnonzero(shares), rng.multinomial(half, shares[shares > 0]), strict=True
        ):
            own = slice(past.indptr[source], past.indptr[source + 1])
            mass = np.cumsum(past.data[own])
            totals[source] = mass[-1]
            drawn.append(past.indices[own][np.searchsorted(mass, rng.random(count) * mass[-1])])
        steps = np.concatenate(drawn)
        steps[half:] += 1 + rng.choice(len(profile), half, p=profile / profile.sum())
        steps, repeats = np.unique(steps[steps < n_steps], return_counts=True)
        keep = used[steps] & ~np.isin(steps, taken, kind="sort")
        rows = self.at(steps[keep])
        chance = 1 / n_steps + rows @ np.tile(shares / totals / profile.sum(), len(self.kernels))
        return steps[keep], rows, repeats[keep] / (half * chance)


def weighted_gram(fixed: Array, design: sparse.csr_array, weights: Array) -> Array:
    """Z′ diag(`weights`) Z, where Z has the dense columns `fixed` and then those of the `design`."""
    scaled, half = fixed * weights[:, None], np.zeros((design.shape[1],) * 2)
    _add_products(design.indptr, design.indices, design.data, weights, half)
    between = design.T @ scaled
    return np.block([[fixed.T @ scaled, between.T], [between, half + half.T - np.diag(half.diagonal())]])


@kernel()
def _add_products(ends: Array, columns: Array, values: Array, weights: Array, half: Array) -> None:
    """Add each pair of a CSR row's entries to `half`, once."""
    for row in range(len(weights)):
        for one in range(ends[row], ends[row + 1]):
            scaled, sums = weights[row] * values[one], half[columns[one]]
            for other in range(one, ends[row + 1]):
                sums[columns[other]] += scaled * values[other]


@kernel()
def _fill_rows(
    starts: Array,
    sources: Array,
    past: Array,
    n_series: int,
    by_lag: Array,
    steps: Array,
    values: Array,
    columns: Array,
    ends: Array,
) -> None:
    """Write the CSR arrays `values`, `columns` and `ends` from the CSC arrays of the past."""
    lags, n_terms = by_lag.shape
    place = np.full(n_terms * n_series, -1)
    size = 0
    for row in range(len(steps)):
        first = size
        for lag in range(min(lags, steps[row])):
            step = steps[row] - 1 - lag
            for event in range(starts[step], starts[step + 1]):
                for term in range(n_terms):
                    if by_lag[lag, term] == 0:
                        continue
                    column = term * n_series + sources[event]
                    if place[column] < first:
                        place[column], columns[size], values[size] = size, column, 0.0
                        size += 1
                    values[place[column]] += by_lag[lag, term] * past[event]
        ends[row + 1] = size
