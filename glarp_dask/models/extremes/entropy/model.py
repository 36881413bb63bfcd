"""`TransferEntropy`."""

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.extremes.entropy.fit import EntropyFit
from glarp_dask.models.extremes.entropy.options import EntropyOptions
from glarp_dask.models.extremes.entropy.selection import SourceSelection, select_block
from glarp_dask.models.extremes.lagged_regression import gap_storage, least_squares, screen_series


class TransferEntropy(EntropyOptions[EntropyFit]):
    """A network with no assumed form: j drives i if its past lowers the entropy of i, given i's own past.

    Each target's sources are chosen by IAMB. Forecasts come from the training rows that were most alike in
    those sources.
    """

    _result = EntropyFit

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        values, has_history, unfitted = screened = screen_series(data, self.lags)
        n, rows = len(values), np.flatnonzero(has_history)
        filled = Filled.learnt(values, segment_starts(data))
        search = SourceSelection.of(self, values, segment_starts(data), rows, self._allowed(data))
        blocks = cut(n, search.targets_per_task)
        chosen = join_blocks(
            map_blocks(select_block, blocks, share(search), label="Selecting", resumable=True)
        )
        counts, columns = chosen["counts"], chosen["columns"]
        starts, weights = np.r_[0, counts.cumsum()], np.zeros(len(columns))
        intercept, typical, spread = np.full(n, np.nan), np.full(n, np.nan), np.ones(n)
        errors = np.full((n, len(rows)), np.nan)
        for target in np.flatnonzero(screened.usable):
            edges, own = slice(starts[target], starts[target + 1]), values[target]
            weights[edges], intercept[target], errors[target] = least_squares(
                lagged(filled.values, rows, columns[edges]), own[rows]
            )
            typical[target], spread[target] = np.nanmean(own), np.nanstd(own)
        network = sparse.csr_array((weights, columns, starts), shape=(n, n * self.lags))
        status = final_status(unfitted, "converged")
        dataset = network_dataset(network, intercept, status, targets=self._target_positions(data))
        return dataset.assign(gap_storage(data, values, filled, self.lags)).assign(
            error_variance=("series", mean_of_known(errors.T**2)),
            noise_share=("series", filled.noise_share(network, rows, errors)),
            memory=(("training_time", "series"), values.T),
            has_history=("training_time", has_history),
            typical=("series", typical),
            source_scale=("series", spread),
            target_scale=("series", spread),
        )
