"""`TransferEntropy`."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.limits import check_work
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import hold, map_blocks, thread_count
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.extremes.entropy.fit import EntropyFit
from glarp_dask.models.extremes.entropy.options import EntropyOptions
from glarp_dask.models.extremes.entropy.selection import (
    SourceSelection,
    search_seconds,
    select_block,
    target_slices,
)
from glarp_dask.models.extremes.lagged_regression import gap_rows, gap_storage, least_squares, screen_series


class TransferEntropy(EntropyOptions[EntropyFit]):
    """A network with no assumed form: j drives i if its past lowers the entropy of i, given i's own past.

    Each target's sources are chosen by IAMB. Forecasts come from the training rows that were most alike in
    those sources.

    Sources are tested against time-shifted copies, and nonlinear edges are found too. The `estimator` is
    `"neighbours"`, on at most `max_rows` rows, or `"discrete"`, which counts in bins and subtracts what
    shuffled counts would give. A forecast is a least-squares fit on the chosen edges plus its errors at the
    most similar training rows, so a saved fit contains its training values.

    The values are held in the workers' memory. A missing value costs its own series that row. As a source it
    is filled from the past, and the bands that follow it are wider.
    """

    _result = EntropyFit

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        allowed = self._allowed(data)
        self._check_cost(data, allowed)
        screened, first = screen_series(data, self.lags), segment_starts(data)
        values, n, rows = screened.values(), data.sizes["series"], np.flatnonzero(screened.has_history)
        filled = hold(Filled.learnt, values, first)
        search = hold(SourceSelection.of, self, values, first, rows, allowed)
        blocks = target_slices(self, n, n, len(rows))
        found = join_blocks(
            map_blocks(_fit_block, blocks, search, values, filled, label="Selecting", resumable=True)
        )
        edges = found["weights"], found["columns"], np.r_[0, found["counts"].cumsum()]
        dataset = network_dataset(
            sparse.csr_array(edges, shape=(n, n * self.lags)),
            found["intercept"],
            final_status(screened.unfitted, "converged"),
            targets=self._target_positions(data),
        )
        (variables,) = map_blocks(_memory, [values], filled, gap_rows(data, self.lags))
        variables |= {name: ("series", found[name]) for name in ("error_variance", "noise_share", "typical")}
        return dataset.assign(
            **variables,
            has_history=("training_time", screened.has_history),
            source_scale=("series", found["spread"]),
            target_scale=("series", found["spread"]),
        )

    def _check_cost(self, data: xr.DataArray, allowed: Any) -> None:
        n_steps, n = data.shape
        n_targets = len(self._target_positions(data))
        n_sources = n if allowed is None else allowed.nnz / max(n_targets, 1)
        check_work(
            search_seconds(self, n_targets, n_sources, n_steps),
            f"transfer entropy among {n:,} series",
            "Keep fewer series, or limit the pairs with 'targets', 'max_distance' or 'allowed_edges'.",
            thread_count(),
        )


def _fit_block(targets: slice, search: SourceSelection, values: Array, filled: Filled) -> State:
    """Each target's sources, and its regression on them."""
    chosen, own, rows = select_block(targets, search), values[targets], search.rows
    columns, starts = chosen["columns"], np.r_[0, chosen["counts"].cumsum()]
    weights, errors = np.zeros(len(columns)), np.full((len(own), len(rows)), np.nan)
    intercept, typical, spread = np.full(len(own), np.nan), np.full(len(own), np.nan), np.ones(len(own))
    for target in np.flatnonzero(~np.isnan(own).all(axis=1)):
        edges = slice(starts[target], starts[target + 1])
        weights[edges], intercept[target], errors[target] = least_squares(
            lagged(filled.values, rows, columns[edges]), own[target, rows]
        )
        typical[target], spread[target] = np.nanmean(own[target]), np.nanstd(own[target])
    network = sparse.csr_array((weights, columns, starts), shape=(len(own), len(values) * search.model.lags))
    return chosen | {
        "weights": weights,
        "intercept": intercept,
        "typical": typical,
        "spread": spread,
        "error_variance": mean_of_known(errors.T**2),
        "noise_share": filled.noise_share(network, rows, errors),
    }


def _memory(values: Array, filled: Filled, recent: slice) -> dict[str, Any]:
    """The training values are part of the answer, since forecasts look rows up in them."""
    return gap_storage(values, filled, recent) | {"memory": (("training_time", "series"), values.T)}
