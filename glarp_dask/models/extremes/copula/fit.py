"""The result of `CopulaGranger`."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.predictive import Predictive
from glarp_dask.families.warped import Warped
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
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
        design, _, rows = self._regression(data)
        centre = np.full(data.shape, np.nan)
        centre[rows] = self.intercept.values + (self._weights @ design).T
        return Warped(self._knots[:, None], centre, np.sqrt(self._noise))

    def _ahead(self, future: Future) -> Predictive:
        stored, lags, n = self._dataset, self.model.lags, self._dataset.sizes["series"]
        scores = normal_scores(self._knots, values_before(stored, future.history, lags))
        past = last_lags(scores, np.zeros(n), stored)
        # `effect` takes one step's errors to the lags of a later one.
        effect, shocks = np.eye(n * lags, n), stored["error_covariance"].values
        centre, added = np.empty((2, len(future.times), n))
        for step in range(len(centre)):
            centre[step] = self.intercept.values + self._weights @ past
            added[step] = (effect[:n] @ shocks * effect[:n]).sum(axis=1)
            past, effect = np.r_[centre[step], past[:-n]], np.r_[self._weights @ effect, effect[:-n]]
        return Warped(self._knots[:, None], centre, np.sqrt(np.maximum(added.cumsum(axis=0), 1e-12)))

    def _scores(self, data: Any) -> Array:
        design, responses, _ = self._regression(self._training_data(data))
        blocks = [(self._weights[rows], responses[rows]) for rows in cut(len(responses), _TARGETS_PER_BLOCK)]
        reductions = np.concatenate(map_blocks(_error_reductions, blocks, share(np.nan_to_num(design))))
        return np.sqrt(
            reductions.reshape(len(reductions), self.model.lags, -1).max(axis=1) / self._noise[:, None]
        )

    def _regression(self, data: xr.DataArray) -> tuple[Array, Array, Array]:
        """The lagged scores and the present ones, on the rows with history; and those rows."""
        scores = normal_scores(self._knots, load_values(data))
        rows = np.flatnonzero(rows_with_history(data, self.model.lags))
        return lagged(scores, rows, np.arange(self._weights.shape[1])), scores[:, rows], rows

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
