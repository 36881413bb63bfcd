"""Which lagged values carry information on a target, beyond its own past: the IAMB search."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut_by_work
from glarp_dask.engine.checkpoints import State
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.models.extremes.entropy.options import EntropyOptions
from glarp_dask.solvers.edges import mutual_information

_SURROGATES = 16
_MOST_EDGES = 10  # distances in more dimensions than this say little
_SECONDS_A_DISTANCE, _SECONDS_A_COUNT = 3e-9, 1e-6
"""Of a target's whole search, for one candidate: by each pair of rows, or by each row."""


@dataclass(frozen=True)
class SourceSelection:
    """What every block of targets needs."""

    codes: Array  # (series, time): normal scores of the ranks, or the numbers of bins
    filled: Array  # the same with gaps filled, so that holding more columns fixed costs no rows
    rows: Array
    allowed: Any
    model: EntropyOptions

    @classmethod
    def of(cls, model: EntropyOptions, values: Array, first: Array | None, rows: Array, allowed: Any) -> Self:
        """From `values` (series, time), whose segments start where `first` (time) is true.

        Without `first`, gaps are not filled, and cost the rows that need them.
        """
        tie_breaks = np.asarray(np.random.default_rng(model.seed).random(values.shape[1]))
        codes = np.full(values.shape, np.nan)
        for series, row in enumerate(values):
            known = np.flatnonzero(np.isfinite(row))
            if model.estimator == "discrete":
                codes[series, known] = _bins(row[known], model.bins)
            else:
                order = known[np.lexsort((tie_breaks[known], row[known]))]
                codes[series, order] = special.ndtri(np.arange(1, len(order) + 1) / (len(order) + 1))
        filled = codes if first is None else Filled.learnt(codes, first).values
        if model.estimator == "discrete":
            filled = np.clip(filled.round(), 0, np.fmax.reduce(codes, axis=1, initial=0)[:, None])
        return cls(codes, filled, rows, allowed, model)

    def columns_of(self, series: int) -> Array:
        return series + len(self.codes) * np.arange(self.model.lags)

    def measure(self, target: int, candidates: Array, given: Array, surrogates: int = 0) -> Array:
        """I(candidate; target | given) for columns (candidate, width). With `surrogates`, for so many copies
        of one candidate that are shifted circularly in time."""
        needed = self.codes[target, self.rows] + lagged(self.filled, self.rows, given).sum(axis=0)
        rows = self.rows[np.isfinite(needed)]
        if self.model.estimator == "neighbours" and len(rows) > self.model.max_rows:
            rows = rows[np.linspace(0, len(rows) - 1, self.model.max_rows).astype(int)]
        if len(rows) <= self.model.neighbours:
            return np.zeros(surrogates or len(candidates))
        sources = lagged(self.codes, rows, candidates.ravel()).reshape(*candidates.shape, len(rows))
        if surrogates:
            shifts = np.linspace(0.1, 0.9, surrogates) * len(rows)
            sources = np.array([np.roll(sources[0], int(shift), axis=1) for shift in shifts])
        arguments = sources, self.codes[target, rows], lagged(self.filled, rows, given)
        if self.model.estimator == "discrete":
            return mutual_information.by_counts(*arguments)
        return mutual_information.by_neighbours(*arguments, self.model.neighbours)

    def select(self, target: int, allowed: Array) -> Array:
        """Add the most informative column while it is significant; then drop those that no longer are."""
        own = self.columns_of(target)
        candidates, chosen = np.setdiff1d(np.flatnonzero(allowed), own), np.zeros(0, int)
        level = self.model.alpha / max(len(candidates), 1)
        # Student's t, since the surrogates only estimate the spread of the null distribution.
        critical_value = -special.stdtrit(_SURROGATES - 1, level) * np.sqrt(1 + 1 / _SURROGATES)

        def significant(column: int, others: Array, value: float | None = None) -> bool:
            arguments = target, np.array([[column]]), np.r_[own, others]
            null = self.measure(*arguments, surrogates=_SURROGATES)
            value = self.measure(*arguments)[0] if value is None else value
            return bool(value > null.mean() + critical_value * null.std(ddof=1))

        while len(left := np.setdiff1d(candidates, chosen)) and len(chosen) < _MOST_EDGES:
            gains = self.measure(target, left[:, None], np.r_[own, chosen])
            if not significant(left[gains.argmax()], chosen, gains.max()):
                break
            chosen = np.r_[chosen, left[gains.argmax()]]
        for column in chosen[:-1]:
            if not significant(column, others := chosen[chosen != column]):
                chosen = others
        return np.sort(np.r_[own[allowed[own]], chosen])


def target_slices(model: EntropyOptions, n_targets: int, n_series: int, n_rows: int) -> list[slice]:
    """Blocks of targets. Searches differ much in length, so there are more than even work would need."""
    return cut_by_work(n_targets, 4 * search_seconds(model, n_targets, n_series, n_rows))


def search_seconds(model: EntropyOptions, n_targets: int, n_sources: float, n_rows: int) -> float:
    """About how long one core searches, if each target has `n_sources` to choose from."""
    each = _SECONDS_A_DISTANCE * min(n_rows, model.max_rows) ** 2
    each = _SECONDS_A_COUNT * n_rows if model.estimator == "discrete" else each
    return each * n_targets * (n_sources * model.lags + 2 * _SURROGATES)


def select_block(targets: slice, search: SourceSelection) -> State:
    usable = np.asarray(np.isfinite(search.codes).any(axis=1))
    allowed = allowed_columns(search.allowed, targets, usable, search.model.lags)
    chosen = [search.select(target, row) for target, row in enumerate(allowed, targets.start)]
    return {"counts": np.array(list(map(len, chosen))), "columns": np.concatenate(chosen)}


def transfer_block(block: tuple[Array, Any], search: SourceSelection) -> Array:
    """(target, source): the transfer entropy, given the target's own past and its other chosen sources."""
    (targets, weights), n = block, len(search.codes)
    groups, found = (
        np.array([search.columns_of(source) for source in range(n)]),
        np.zeros((weights.shape[0], n)),
    )
    for row, target in enumerate(targets):
        given = np.union1d(weights[[row]].indices, groups[target])
        sources = np.unique(given % n)
        others = np.setdiff1d(np.arange(n), sources)
        found[row, others] = search.measure(target, groups[others], given)
        for source in sources:
            found[row, source] = search.measure(target, groups[[source]], given[given % n != source])[0]
    return found


def _bins(values: Array, count: int) -> Array:
    """Codes of about equally full bins. A series with few distinct values keeps them apart."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= count:
        return codes
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
