"""The result of `TransferEntropy`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.predictive import Predictive
from glarp_dask.families.warped import Warped, sample_knots
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.gaps import ROWS_BEFORE_A_GAP, stored_gap_model
from glarp_dask.models.core.lags import lagged, rows_with_history, values_before
from glarp_dask.models.core.network.neighbours import LocalNetworkFit
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.extremes.entropy.analogues import KNOTS, Analogues
from glarp_dask.models.extremes.entropy.options import EntropyOptions
from glarp_dask.models.extremes.entropy.selection import SourceSelection, target_slices, transfer_block
from glarp_dask.models.extremes.lagged_regression import last_lags

_SECONDS_A_DRAW = 6e-6  # each looks up its nearest rows


class EntropyFit(LocalNetworkFit[EntropyOptions]):
    """`scores()` are transfer entropies in nats. `coef` holds least-squares weights of the chosen edges.

    The fit keeps its training values, because forecasts look up similar rows in them.
    """

    def _one_step(self, data: xr.DataArray) -> Predictive:
        require_memory(8 * KNOTS * data.size, "These forecasts", "Forecast fewer rows at a time.")
        rows = np.flatnonzero(rows_with_history(data, self.model.lags))
        knots = np.full((KNOTS, *data.shape), np.nan)
        filled = Filled.by(stored_gap_model(self._dataset), load_values(data), segment_starts(data))
        shared = share(self._memory), share((filled.values, rows))
        sources = self._sources
        for target, found in zip(sources, map_blocks(_knots, list(sources.items()), *shared), strict=True):
            knots[:, rows, target] = found
        knots[:, rows] = self._widened(knots[:, rows], filled.variance(self._weights, rows).T)
        return self._distribution(knots)

    def _ahead(self, future: Future) -> Predictive:
        stored, lags, n = self._dataset, self.model.lags, self._dataset.sizes["series"]
        require_memory(8 * KNOTS * n * len(future.times), "These forecasts", "Ask for fewer steps.")
        future.check_cost(n, _SECONDS_A_DRAW)
        rng, memory = np.random.default_rng(future.seed), self._memory
        recent = values_before(stored, future.history, lags, ROWS_BEFORE_A_GAP)
        past = last_lags(recent, stored["typical"].values, stored, future.paths, rng)
        forecasters = {target: Analogues(*memory, target, chosen) for target, chosen in self._sources.items()}
        knots = np.full((KNOTS, len(future.times), n), np.nan)
        for target, forecaster in forecasters.items():
            knots[:, :1, target] = forecaster.knots(past[forecaster.columns].mean(axis=1, keepdims=True))
        knots[:, :1] = self._widened(knots[:, :1], (self._weights @ past).var(axis=1))
        past = np.broadcast_to(past, (len(past), max(future.paths, 2)))
        for step in range(len(future.times) if len(future.times) > 1 else 0):
            drawn = np.full((n, past.shape[1]), np.nan)
            for target, forecaster in forecasters.items():
                drawn[target] = forecaster.draw(past[forecaster.columns], rng)
            past = np.r_[drawn, past[:-n]]
            if step:
                knots[:, step] = sample_knots(drawn.T, KNOTS)
        return self._distribution(knots)

    def _widened(self, knots: Array, variance: Array) -> Array:
        """Stretch `knots` (knot, time, series) about their medians, for the `variance` of filled values.

        That variance takes the place of the share that filled values had in the training errors.
        """
        if "noise_share" not in self._dataset:
            return knots
        total, median = self._dataset["error_variance"].values, knots[KNOTS // 2]
        stretch = np.sqrt(self._dataset["noise_share"].values + variance / np.where(total > 0, total, np.inf))
        return knots + (stretch - 1) * (knots - median)

    def _distribution(self, knots: Array) -> Predictive:
        if "threshold" in self._dataset.coords:
            knots = np.maximum(knots, np.nan_to_num(self._dataset["threshold"].values, nan=-np.inf))
        return Warped(knots[..., self._targets], np.zeros((knots.shape[1], len(self._targets))), 1.0)

    def _scores(self, data: Any) -> Array:
        (values, _, rows), first = self._memory, self._segment_starts
        if data is not None:
            data = self._training_data(data)
            values, rows = load_values(data), np.flatnonzero(rows_with_history(data, self.model.lags))
            first = segment_starts(data)
        fills_gaps = stored_gap_model(self._dataset) is not None
        search = SourceSelection.of(self.model, values, first if fills_gaps else None, rows, None)
        slices = target_slices(self.model, len(self._targets), len(values), len(rows))
        parts = [self._targets[part] for part in slices]
        blocks = [(targets, self._weights[targets]) for targets in parts]
        return np.concatenate(map_blocks(transfer_block, blocks, share(search), label="Scoring"))

    def _with_link_evidence(self, scores: Array, chi_squared: Array) -> Array:
        """A transfer entropy is a log likelihood ratio for each step."""
        return scores + chi_squared / (2 * len(self._memory[2]))

    @cached_property
    def _memory(self) -> tuple[Array, Array, Array]:
        """The training values (series, time), the same with gaps filled, and their rows with history."""
        values = self._dataset["memory"].values.T
        filled = Filled.by(stored_gap_model(self._dataset), values, self._segment_starts)
        return values, filled.values, np.flatnonzero(self._dataset["has_history"].values)

    @property
    def _segment_starts(self) -> Array:
        """(training time). A segment begins with rows that have no history."""
        has_history = self._dataset["has_history"].values.astype(bool)
        return ~has_history & np.r_[True, has_history[:-1]]

    @property
    def _sources(self) -> dict[int, Array]:
        """The chosen columns of each target that was fitted."""
        chosen = np.split(self._weights.indices, self._weights.indptr[1:-1])
        fitted = self._targets[self.intercept.notnull().values]
        return {target: chosen[target] for target in fitted.tolist()}

    def _facts(self) -> dict[str, str]:
        model = self.model
        return {"model": f"{model.estimator} estimator, {counted(model.lags, 'lag')}"} | super()._facts()


def _knots(task: tuple[int, Array], memory: tuple[Array, Array, Array], new: tuple[Array, Array]) -> Array:
    target, columns = task
    return Analogues(*memory, target, columns).knots(lagged(*new, columns))
