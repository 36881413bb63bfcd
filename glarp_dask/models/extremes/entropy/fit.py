"""The result of `TransferEntropy`."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.predictive import Predictive
from glarp_dask.families.warped import Warped, sample_knots
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.lags import lagged, rows_with_history, values_before
from glarp_dask.models.core.network.neighbours import LocalNetworkFit
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.extremes.entropy.analogues import KNOTS, Analogues
from glarp_dask.models.extremes.entropy.selection import SourceSelection, transfer_block
from glarp_dask.models.extremes.lagged_regression import last_lags


class EntropyFit(LocalNetworkFit):
    """`scores()` are transfer entropies in nats. `coef` holds least-squares weights of the chosen edges.

    The fit keeps its training values, because forecasts look up similar rows in them.
    """

    def _one_step(self, data: xr.DataArray) -> Predictive:
        require_memory(8 * KNOTS * data.size, "These forecasts", "Forecast fewer rows at a time.")
        rows = np.flatnonzero(rows_with_history(data, self.model.lags))
        knots = np.full((KNOTS, *data.shape), np.nan)
        shared = share(self._memory), share((load_values(data), rows))
        sources = self._sources
        for target, found in zip(sources, map_blocks(_knots, list(sources.items()), *shared), strict=True):
            knots[:, rows, target] = found
        return self._distribution(knots)

    def _ahead(self, future: Future) -> Predictive:
        stored, lags, n = self._dataset, self.model.lags, self._dataset.sizes["series"]
        require_memory(8 * KNOTS * n * len(future.times), "These forecasts", "Ask for fewer steps.")
        past = last_lags(values_before(stored, future.history, lags), stored["typical"].values, stored)
        past, rng = np.tile(past[:, None], max(future.paths, 2)), np.random.default_rng(future.seed)
        forecasters = {
            target: Analogues(*self._memory, target, chosen) for target, chosen in self._sources.items()
        }
        knots = np.full((KNOTS, len(future.times), n), np.nan)
        for target, forecaster in forecasters.items():
            knots[:, :1, target] = forecaster.knots(past[forecaster.columns, :1])
        for step in range(len(future.times) if len(future.times) > 1 else 0):
            drawn = np.full((n, past.shape[1]), np.nan)
            for target, forecaster in forecasters.items():
                drawn[target] = forecaster.draw(past[forecaster.columns], rng)
            past = np.r_[drawn, past[:-n]]
            if step:
                knots[:, step] = sample_knots(drawn.T, KNOTS)
        return self._distribution(knots)

    def _distribution(self, knots: Array) -> Predictive:
        if "threshold" in self._dataset.coords:
            knots = np.maximum(knots, np.nan_to_num(self._dataset["threshold"].values, nan=-np.inf))
        return Warped(knots, np.zeros(knots.shape[1:]), 1.0)

    def _scores(self, data: Any) -> Array:
        values, rows = self._memory
        if data is not None:
            data = self._training_data(data)
            values, rows = load_values(data), np.flatnonzero(rows_with_history(data, self.model.lags))
        search = SourceSelection.of(self.model, values, rows, None)
        blocks = [(targets, self._weights[targets]) for targets in cut(len(values), search.targets_per_task)]
        return np.concatenate(map_blocks(transfer_block, blocks, share(search), label="Scoring"))

    @property
    def _memory(self) -> tuple[Array, Array]:
        """The training values (series, time), and their rows with history."""
        return self._dataset["memory"].values.T, np.flatnonzero(self._dataset["has_history"].values)

    @property
    def _sources(self) -> dict[int, Array]:
        """The chosen columns of each target that was fitted."""
        chosen = np.split(self._weights.indices, self._weights.indptr[1:-1])
        return {target: chosen[target] for target in np.flatnonzero(self.intercept.notnull()).tolist()}

    def _facts(self) -> dict[str, str]:
        model = self.model
        return {"model": f"{model.estimator} estimator, {counted(model.lags, 'lag')}"} | super()._facts()


def _knots(task: tuple[int, Array], memory: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    target, columns = task
    return Analogues(*memory, target, columns).knots(lagged(*new, columns))
