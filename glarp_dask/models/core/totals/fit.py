"""The part of a fit that ties its series' forecasts together."""

from contextlib import suppress
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fitted import Fitted, ModelType, last_rows
from glarp_dask.models.core.forecasts import (
    ForecastOptions,
    Future,
    in_pieces,
)
from glarp_dask.models.core.totals.coupling import coupled_steps
from glarp_dask.models.core.totals.shocks import Shocks
from glarp_dask.models.core.totals.sums import Sampled


class JointFit(Fitted[ModelType]):
    """By default, through a copula on the forecasts of single cells."""

    def _summed(
        self, marginal: Predictive, weights: Any, options: ForecastOptions, history: Any
    ) -> Predictive:
        """The sums that the sparse `weights` (group, series) make of the forecast `marginal`."""
        joint = marginal if isinstance(marginal, Sampled) else self._joint(marginal, options, history)
        return joint.summed(weights)

    def _joint(
        self, marginal: Predictive, options: ForecastOptions, history: Any, shocks: Shocks | None = None
    ) -> Sampled:
        """Paths of the forecast `marginal` on which the series share shocks as they lately did."""
        future = self._future(options, history)._replace(shocks=shocks or self._shocks(history))
        future.require_room_for_paths(self.status.size)
        mean = np.concatenate([piece.mean() for _, piece in in_pieces(marginal)], axis=-1)
        paths = self._joint_paths(marginal, future)
        paths[:, np.isnan(mean)] = np.nan
        return Sampled(paths, mean, marginal.discrete)

    def _joint_paths(self, marginal: Predictive, future: Future) -> Array:
        """(path, time, series) in the data's units. A model that can, feeds the shocks into its recursion."""
        return coupled_steps(marginal, future.shocks, future.paths, future.seed)

    def _shocks(self, history: Any = None) -> Shocks:
        """From the one-step errors on the end of the training data, or of a `history` that is longer."""
        rows = self._last_rows
        with collect_warnings(quiet=True), suppress(InputError):
            if history is not None or rows is None:
                given = last_rows(self._original_data(history))
                rows = given.compute() if rows is None or len(given) > len(rows) else rows
        with collect_warnings(quiet=True), suppress(InputError):
            if rows is not None and len((shocks := Shocks.of(*self._predictive(rows))).scores):
                return shocks
        return Shocks.unknown(self.status.size)
