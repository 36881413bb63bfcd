"""Permutation tests of one regressor in many regressions on the same subjects.

The statistic is the weighted least squares effect over its sandwich error (HC2, summed within families),
so that groups may differ in variance. The tested column is freed of the covariates, rearranged, and freed
of them again, which makes each batch of rearrangements a few matrix products.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from glarp_dask._core.types import Array

_CELLS_AT_ONCE = 4_000_000
_BATCH = 500
_TIE = 1 - 1e-9


class Design(NamedTuple):
    tested: Array
    """(subject)."""
    nuisance: Array
    """(subject, column), with the intercept unless that is what is tested."""
    families: Array
    """(subject): numbers from 0. Subjects of different families are independent."""

    def of(self, subjects: Array) -> "Design":
        families = np.unique(self.families[subjects], return_inverse=True)[1]
        return Design(self.tested[subjects], self.nuisance[subjects], families)

    @property
    def freedom(self) -> int:
        """The independent units to spare, or 0 if the covariates determine the tested column."""
        if not len(self.tested):
            return 0
        rank = np.linalg.matrix_rank(np.c_[self.nuisance, self.tested / (np.abs(self.tested).max() or 1)])
        if rank == (np.linalg.matrix_rank(self.nuisance) if self.nuisance.size else 0):
            return 0
        return int(min(len(self.tested) - rank, self.families.max()))


class Tested(NamedTuple):
    """Each is (edge)."""

    effect: Array
    error: Array
    margin: Array
    """Half the width of the 95% interval."""
    p_value: Array
    family_wise: Array
    """The share of rearrangements whose largest statistic is as large."""


def precisions(weights: Array, variances: Array, design: Design) -> Array:
    """(subject): 1 / (the subject's sampling variance + the variance between subjects), for all edges alike.

    An edge's own error depends on its estimate, so weighting by it would bias the effect. A subject's
    variance is therefore averaged over the edges, in units of each edge's typical one.
    """
    typical = np.maximum(np.median(variances, axis=0), 1e-300)
    within = np.mean(variances / typical, axis=1)
    basis = linalg.orth(np.c_[design.nuisance, design.tested])
    total = np.sum((weights - basis @ (basis.T @ weights)) ** 2, axis=0) / (len(basis) - basis.shape[1])
    between = max(float(np.median(total / typical) - within.mean()), 0.0)
    return 1 / np.maximum(within + between, 1e-12)


def permutation_test(parts: Sequence[tuple[Array, Array, Design]], count: int, seed: int) -> Tested:
    """Test edges with `count` rearrangements. A part has values (subject, edge), precisions and a design.

    The statistic has about the same null distribution at every edge, so an edge's p-value is its rank among
    the rearranged statistics of all edges. It can be as small as 1 / (count × edges), which the control of
    false discoveries needs. Parts are rearranged independently, which errs on the safe side for the largest.
    """
    regressions = [_Regression(*part) for part in parts]
    effect, error, margin = np.concatenate([regression.observed() for regression in regressions], axis=1)
    observed = np.abs(effect) / error
    bars, rng = observed * _TIE, np.random.default_rng(seed)

    def reaching(null: Array) -> Array:
        return null.size - np.searchsorted(np.sort(null, axis=None), bars)

    # The data as they are count as the first rearrangement.
    reached, largest = reaching(observed), np.r_[observed.max(), np.zeros(count - 1)]
    for start in range(1, count, _BATCH):
        batch = largest[start : start + _BATCH]
        for regression in regressions:
            for effects, errors in regression.rearranged(len(batch), rng):
                null = np.abs(effects) / errors
                reached += reaching(null)
                np.maximum(batch, null.max(axis=1), out=batch)
    return Tested(effect, error, margin, reached / (count * len(bars)), reaching(largest) / count)


def _rearranged(
    column: Array, families: Array, count: int, rng: np.random.Generator, *, only_signs: bool
) -> Array:
    """(count, subject): families of one size change places, and members change places within a family.

    Whole families change sign too, since their sizes may go with the groups and leave nothing to exchange.
    """
    sizes, by_family = np.bincount(families), np.argsort(families, kind="stable")
    drawn = np.tile(column, (count, 1))
    for size in () if only_signs else np.unique(sizes):
        members = by_family[sizes[families[by_family]] == size].reshape(-1, size)
        places = rng.permuted(np.tile(np.arange(len(members)), (count, 1)), axis=1)
        drawn[:, members] = column[rng.permuted(members[places], axis=2)]
    if only_signs or sizes.max() > 1:
        drawn *= rng.choice([-1.0, 1.0], (count, len(sizes)))[:, families]
    return drawn


class _Regression:
    def __init__(self, values: Array, precision: Array, design: Design) -> None:
        root = np.sqrt(precision)[:, None]
        self._design = design
        self._basis = linalg.orth(design.nuisance * root) if design.nuisance.size else design.nuisance
        self._tested, self._residuals = self._freed(design.tested * root.T), self._freed((values * root).T).T
        self._pairs = np.nonzero(np.triu(design.families[:, None] == design.families))

    def observed(self) -> Array:
        """(3, edge): the effects, their errors, and the margins of their 95% intervals."""
        effect, error = np.concatenate(list(self._effects(self._tested)), axis=-1)[:, 0]
        # Satterthwaite's degrees of freedom: few, if a few families carry most of the tested column.
        shares = np.bincount(self._design.families, self._tested[0] ** 2)
        freedom = np.clip(shares.sum() ** 2 / (shares @ shares) - 1, 1, self._design.freedom)
        return np.array([effect, error, special.stdtrit(freedom, 0.975) * error])

    def rearranged(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        is_mean = not np.ptp(self._design.tested)
        drawn = _rearranged(self._tested[0], self._design.families, count, rng, only_signs=is_mean)
        return self._effects(self._freed(drawn))

    def _freed(self, columns: Array) -> Array:
        """What the covariates leave of `columns` (·, subject)."""
        return columns - columns @ self._basis @ self._basis.T

    def _effects(self, tested: Array) -> Iterator[tuple[Array, Array]]:
        """Effects b and errors (draw, edge) of x (draw, subject), for a few edges at a time.

        b = x′r / x′x, and its variance is Σ_families (Σ_i a_i (r_i − b x_i))², where h is the leverage and
        a_i = x_i / (x′x √(1 − h_i)). The square is expanded into sums over the pairs within families.
        """
        i, j = self._pairs
        energy = np.maximum(np.sum(tested**2, axis=1, keepdims=True), 1e-100)
        leverage = np.sum(self._basis**2, axis=1) + tested**2 / energy
        a = tested / energy / np.sqrt(np.maximum(1 - leverage, 1e-8))
        pairs = a[:, i] * a[:, j] * np.where(i == j, 1, 2)
        families = self._design.families
        totals = (a * tested) @ sparse.csr_array(
            (np.ones(len(families)), (np.arange(len(families)), families))
        )
        cross, square = 2 * a * totals[:, families], np.sum(totals**2, axis=1, keepdims=True)
        width = max(1, _CELLS_AT_ONCE // max(len(i), _BATCH))
        for start in range(0, self._residuals.shape[1], width):
            r = self._residuals[:, start : start + width]
            effect = tested / energy @ r
            variance = pairs @ (r[i] * r[j]) - effect * (cross @ r) + effect**2 * square
            yield effect, np.sqrt(np.maximum(variance, 1e-14 * effect**2 + 1e-300))
