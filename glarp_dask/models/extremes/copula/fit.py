"""The result of `CopulaGranger`."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.predictive import Predictive
from glarp_dask.families.warped import Warped
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.gaps import ROWS_BEFORE_A_GAP, stored_gap_model
from glarp_dask.models.core.lags import lagged, rows_with_history, values_before
from glarp_dask.models.core.network.neighbours import LocalNetworkFit
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.extremes.copula.marginals import normal_scores
from glarp_dask.models.extremes.lagged_regression import last_lags
from glarp_dask.solvers.edges.conditional_evidence import partial_scores

_TARGETS_PER_BLOCK = 64


class CopulaFit(LocalNetworkFit):
    """`coef` and `intercept` act on the Gaussian scores."""

    @property
    def penalty(self) -> xr.DataArray:
        """(target): the graphical lasso's λ, which is the same for all."""
        return self._by_target("penalty")

    def _one_step(self, data: xr.DataArray) -> Predictive:
        filled, _, rows = self._regression(data)
        centre, variance = np.full(data.shape, np.nan), np.zeros(data.shape)
        centre[rows] = self._dataset["intercept"].values + (self._weights @ self._design(filled, rows)).T
        variance[rows] = filled.variance(self._weights, rows).T
        return self._distribution(centre, self._noise + variance)

    def _ahead(self, future: Future) -> Predictive:
        stored, lags, n = self._dataset, self.model.lags, self._dataset.sizes["series"]
        future.check_cost(n, seconds_a_cell=1e-8)
        scores = normal_scores(self._knots, values_before(stored, future.history, lags, ROWS_BEFORE_A_GAP))
        past = last_lags(scores, np.zeros(n), stored, future.paths, np.random.default_rng(future.seed))
        # `effect` takes one step's errors to the lags of a later one.
        effect, shocks = np.eye(n * lags, n), stored["error_covariance"].values
        centre, added, from_gaps = np.empty((3, len(future.times), n))
        for step in range(len(centre)):
            paths = stored["intercept"].values[:, None] + self._weights @ past
            centre[step], from_gaps[step] = paths.mean(axis=1), paths.var(axis=1)
            added[step] = (effect[:n] @ shocks * effect[:n]).sum(axis=1)
            past, effect = np.r_[paths, past[:-n]], np.r_[self._weights @ effect, effect[:-n]]
        return self._distribution(centre, np.maximum(added.cumsum(axis=0) + from_gaps, 1e-12))

    def _distribution(self, centre: Array, variance: Array) -> Predictive:
        """The targets' forecasts, from the mean and variance (time, series) of their scores."""
        targets = self._targets
        return Warped(self._knots[:, None, targets], centre[:, targets], np.sqrt(variance[:, targets]))

    def _scores(self, data: Any) -> Array:
        filled, responses, rows = self._regression(self._training_data(data))
        parts = [self._targets[part] for part in cut(len(self._targets), _TARGETS_PER_BLOCK)]
        blocks = [(self._weights[targets], responses[targets]) for targets in parts]
        design = share(np.nan_to_num(self._design(filled, rows)))
        reductions = np.concatenate(map_blocks(_error_reductions, blocks, design))
        by_pair = reductions.reshape(len(reductions), self.model.lags, -1).max(axis=1)
        return np.sqrt(by_pair / self._noise[self._targets, None])

    def _regression(self, data: xr.DataArray) -> tuple[Filled, Array, Array]:
        """The scores as sources, the observed ones on the rows with history, and those rows."""
        scores = normal_scores(self._knots, load_values(data))
        rows = np.flatnonzero(rows_with_history(data, self.model.lags))
        return Filled.by(stored_gap_model(self._dataset), scores, segment_starts(data)), scores[:, rows], rows

    def _design(self, filled: Filled, rows: Array) -> Array:
        return lagged(filled.values, rows, np.arange(self._weights.shape[1]))

    @property
    def _knots(self) -> Array:
        return self._dataset["knots"].values

    @property
    def _noise(self) -> Array:
        return np.maximum(np.diag(self._dataset["error_covariance"].values), 1e-12)

    def _facts(self) -> dict[str, str]:
        model = self.model
        return {
            "model": f"{model.marginals} marginals, {counted(model.lags, 'lag')}",
            "penalty": f"{self.penalty.values[0]:.3g}" + " (by cv)" * isinstance(model.penalty, str),
        } | super()._facts()


def _error_reductions(block: tuple[Any, Array], design: Array) -> Array:
    weights, responses = block
    reductions = np.zeros(weights.shape)
    for target, response in enumerate(responses):
        if (used := np.isfinite(response)).any():
            centred = design[:, used] - design[:, used].mean(axis=1, keepdims=True)
            reductions[target] = partial_scores(centred, centred @ response[used], weights[[target]].indices)
    return reductions
