"""A second forecast, by a lasso on the readings themselves.

The filter takes part of every large reading for noise that leaves no trace, and its network is kept sparse
for the sake of the edges. Real floods carry on downstream, by many small weights. The calibration decides
how far to follow this forecast; it has no say in the network.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import fetch, hold, hold_blocks, share
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.extremes.sparse_gev.em import Network
from glarp_dask.models.extremes.sparse_gev.regression import Columns
from glarp_dask.solvers.lasso.gram import gram_lasso

_PENALTIES = 4.0 / 2 ** np.arange(7)  # in standard errors of a correlation
_FOLDS = 4
_SECONDS = 2e-7


class Direct(NamedTuple):
    """x_t ≈ c + B z_t, where z_t holds the lagged readings."""

    weights: sparse.csr_array
    intercept: Array

    def forecast(self, readings: Array) -> Array:
        """(time, series) from (series, time); NaN where a reading that it needs is lacking."""
        n_columns, n_steps = self.weights.shape[1], readings.shape[1]
        lags = n_columns // len(readings)
        padded = np.pad(readings, ((0, 0), (lags, 0)), constant_values=np.nan)
        return (
            self.intercept
            + (self.weights @ lagged(padded, lags + np.arange(n_steps), np.arange(n_columns))).T
        )

    def variables(self, kept: Array) -> xr.Dataset:
        """What `stored_in` reads, with the weights of the `kept` targets alone."""
        entries = sparse.coo_array(self.weights)
        parts = {"direct_weight": entries.data, "direct_target": entries.row, "direct_column": entries.col}
        stored = {name: ("direct_entry", values[kept[entries.row]]) for name, values in parts.items()}
        return xr.Dataset(stored | {"direct_intercept": ("series", self.intercept)})

    @classmethod
    def stored_in(cls, stored: xr.Dataset, lags: int) -> "Direct | None":
        if "direct_intercept" not in stored:
            return None
        places, n = (stored["direct_target"].values, stored["direct_column"].values), stored.sizes["series"]
        weights = sparse.csr_array((stored["direct_weight"].values, places), shape=(n, lags * n))
        return cls(weights, stored["direct_intercept"].values)


class _Sources(NamedTuple):
    """Centred lagged readings, and their Gram matrices: of all rows, then without each fold's."""

    columns: Array
    centres: Array
    design: Array
    grams: list[Array]


def fit_direct(readings: Any, error_spread: Any, network: Network) -> tuple[Direct, Any]:
    """Regress `readings` (series, time), which have no gaps. Also gives held-out (time, series) forecasts.

    Each stretch of time is forecast by a fit to the others, and each target takes the penalty that does best.
    The arrays are handles.
    """
    shared, common = share(network), None
    if network.allowed is None:
        common = hold(_sources, readings, shared, np.flatnonzero(np.tile(network.usable, network.lags)))
    parts = hold_blocks(_fit_block, network.blocks_for(_SECONDS), readings, error_spread, shared, common)
    return fetch(hold(_direct, parts)), hold(_held_out, parts, network.has_history)


def _direct(parts: list[tuple[Direct, Array]]) -> Direct:
    return join_blocks([direct for direct, _ in parts])


def _held_out(parts: list[tuple[Direct, Array]], has_history: Array) -> Array:
    by_row = np.concatenate([forecasts for _, forecasts in parts])
    held_out = np.full((len(has_history), len(by_row)), np.nan)
    held_out[has_history] = by_row.T
    return held_out


def _folds(n_rows: int) -> list[Array]:
    return np.array_split(np.arange(n_rows), _FOLDS)


def _sources(readings: Array, network: Network, columns: Array) -> _Sources:
    _, centres, design, _ = Columns.of(readings, np.flatnonzero(network.has_history), columns)
    gram, left_out = design @ design.T, (design[:, fold] for fold in _folds(design.shape[1]))
    return _Sources(columns, centres, design, [gram, *(gram - part @ part.T for part in left_out)])


def _fit_block(
    targets: slice, readings: Array, error_spread: Array, network: Network, common: _Sources | None
) -> tuple[Direct, Array]:
    allowed = allowed_columns(network.allowed, targets, network.usable, network.lags)
    columns, centres, design, (gram, *grams) = common or _sources(
        readings, network, np.flatnonzero(allowed.any(axis=0))
    )
    rows = np.flatnonzero(network.has_history)
    levels = readings[targets, rows].mean(axis=1)
    response = readings[targets, rows] - levels[:, None]
    cross = response @ design.T
    factors, unit = np.where(allowed[:, columns], 1.0, np.inf), error_spread[targets] * np.sqrt(len(rows))

    held_out = np.empty((len(_PENALTIES), *response.shape))
    for fold, rest_gram in zip(_folds(len(rows)), grams, strict=True):
        left_out, coef = design[:, fold], None
        rest = rest_gram, cross - response[:, fold] @ left_out.T
        for forecasts, penalty in zip(held_out, _PENALTIES, strict=True):
            coef = gram_lasso(*rest, penalty * unit, weights=factors, start=coef, tol=1e-2).coef
            forecasts[:, fold] = coef @ left_out
    best = ((held_out - response) ** 2).sum(axis=2).argmin(axis=0)
    coef = gram_lasso(gram, cross, _PENALTIES[best] * unit, weights=factors, tol=1e-2).coef
    weights = np.zeros(allowed.shape)
    weights[:, columns] = coef
    chosen = held_out[best, np.arange(len(best))] + levels[:, None]
    return Direct(sparse.csr_array(weights), levels - coef @ centres), chosen
