"""What a fit hands over for the search for links within one step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Conditional
from glarp_dask.models.core.lags import lagged
from glarp_dask.solvers.edges.same_step import same_step_design, testable
from glarp_dask.solvers.lasso.design import Design

_MOST_PARENTS = 6
_TYPICAL_FORECASTS = 8
_BYTES_PER_CELL = 80  # the values, forecasts and residuals, and their working copies


@dataclass(frozen=True)
class Residuals:
    errors: Array
    """(series, time): standardised one-step errors, NaN where there is none."""
    values: Array
    """(series, time): the series, on the scale on which they act."""
    weights: sparse.csr_array
    """(series, term · series): the fit's lagged weights."""
    term_lags: Array
    """(term): the lag at which each acts most."""
    allowed: Any = None
    """Boolean CSR (target, source), or None if every pair may be linked."""
    additive_noise: bool = False
    """Whether a value is its forecast plus noise, so that the skewness of `errors` is that of the causes."""
    typical: Conditional | None = None
    """A few forecasts (forecast, series) that span those behind `errors`, if a family gave them."""

    @cached_property
    def design(self) -> Design:
        return same_step_design(self.errors)

    @cached_property
    def usable(self) -> Array:
        return testable(self.errors)

    def others(self, targets: Array) -> Array:
        """(target, series): the other usable series."""
        return self.usable & (targets[:, None] != np.arange(len(self.usable)))

    def may_join(self, targets: Array) -> Array:
        """(target, series): the `others` with which an edge is allowed in at least one direction."""
        if self.allowed is None:
            return self.others(targets)
        return self.others(targets) & (self.allowed[targets] + self.allowed[:, targets].T).toarray()

    def lagged_parents(self, pair: list[int]) -> tuple[Array, Array]:
        """The pair's values (2, row), and (parent, row) its own last values and its strongest sources."""
        n_series, columns = len(self.values), set(pair)
        for target in pair:
            row = self.weights[[target]]
            term, source = np.divmod(row.indices, n_series)
            strongest = np.argsort(-np.abs(row.data) * self._spread[source], kind="stable")[:_MOST_PARENTS]
            columns.update(((self.term_lags[term] - 1) * n_series + source)[strongest].tolist())
        rows = np.flatnonzero(np.isfinite(self.errors[pair]).all(axis=0))
        rows = rows[rows > max(columns) // n_series]
        return self.values[pair][:, rows], lagged(self.values, rows, np.array(sorted(columns)))

    @cached_property
    def _spread(self) -> Array:
        return np.ma.masked_invalid(self.values).std(axis=1).filled(0)


def standardised(errors: Array) -> Array:
    """(series, time) with each series' mean 0 and variance 1. NaN for a series that does not vary."""
    known = np.ma.masked_invalid(errors)
    return np.ascontiguousarray(
        ((known - known.mean(axis=1)[:, None]) / known.std(axis=1)[:, None]).filled(np.nan)
    )


def typical_forecasts(fitted: Conditional) -> Conditional:
    """The forecasts (time, series) at evenly spaced quantiles of each series' η."""
    levels = (np.arange(_TYPICAL_FORECASTS) + 0.5) / _TYPICAL_FORECASTS
    return replace(fitted, eta=pd.DataFrame(fitted.eta).quantile(levels).to_numpy())


def require_room_for_residuals(shape: tuple[int, ...]) -> None:
    require_memory(
        _BYTES_PER_CELL * shape[0] * shape[1],
        "The search for links within one step",
        "Use fewer series or longer steps, or leave out `same_step`.",
    )
