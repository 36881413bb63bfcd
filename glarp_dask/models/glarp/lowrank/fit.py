"""The result of a `LowRankGLARP`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.glarp.drivers.base import DriverFit
from glarp_dask.models.glarp.estimation.gaps import fill_variances
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.lowrank.options import LowRankOptions
from glarp_dask.models.glarp.recursion import Drive
from glarp_dask.solvers.lasso.low_rank_atoms import spread_over_terms


class LowRankGLARPFit(DriverFit):
    """`coef` is the sparse part alone. The low-rank part is in `factors`.

    `edges()` and `scores()` are net of the drivers too. `drivers` are each atom's sum of past values, with
    unit variance. `hidden_impact` is Σ_l L_l φ̄, at the mean φ̄ of the past. `objective_trace` falls in every
    round.
    """

    model: LowRankOptions

    @property
    def rank(self) -> int:
        """The number of rank-one atoms, over all lags."""
        return self._dataset.sizes["factor"]

    @property
    def rank_penalty(self) -> float:
        """μ. A tuned one acts on L scaled to each target and source, and is 0 if no atom was wanted."""
        return float(self._dataset["rank_penalty"])

    @property
    def factors(self) -> xr.Dataset:
        """`loadings` (target, factor) and `weights` (factor, lag, source). Their product is L.

        `(fit.factors["loadings"] * fit.factors["weights"]).sum("factor")` gives L as (target, lag, source).
        """
        stored = self._dataset
        profiles = stored["kernel"].values[stored["factor_term"].values]
        weights = profiles[:, :, None] * stored["source_weights"].values[:, None]
        coords = {"lag": np.arange(1, profiles.shape[1] + 1), "source": stored["series"].values}
        return xr.Dataset(
            {"loadings": self.loadings, "weights": (("factor", "lag", "source"), weights)}, coords
        )

    def _drivers_of(self, work: Work, data: xr.DataArray, causal: bool) -> Array:
        return self._limited(map_blocks(_drivers, [work.regression], self._right)[0])

    def _limited(self, drivers: Array) -> Array:
        """`drivers` (factor, any), held near their range in training where they could multiply a forecast."""
        return drivers if self._others_range is None else np.clip(drivers, *self._driver_range)

    @cached_property
    def _driver_range(self) -> tuple[Array, Array]:
        seen = self._dataset["drivers"].values  # of variance 1
        return np.nanmin(seen, axis=0)[:, None] - 1, np.nanmax(seen, axis=0)[:, None] + 1

    def _fill_variance(self, work: Work) -> Array:
        if not (self.rank and work.fills_gaps):
            return super()._fill_variance(work)
        of_drivers = fill_variances(work, sparse.csr_array(self._right))
        return super()._fill_variance(work) + self.loadings.values**2 @ of_drivers

    def _drive(self, future: Future, rng: np.random.Generator) -> Drive | None:
        loadings, right = self._dataset["loadings"].values, self._right
        return (lambda terms: loadings @ self._limited(right @ terms)) if self.rank else None

    @property
    def _acting(self) -> Array:
        return super()._acting | self._dataset["source_weights"].values.any(axis=0)

    @property
    def _feedback_weights(self) -> Any:
        if not self.rank:
            return self._weights
        require_memory(
            32 * np.prod(self._weights.shape), "The stability of a low-rank model", "Use `simulate`."
        )
        return sparse.csr_array(self._weights + self._dataset["loadings"].values @ self._right)

    @property
    def _right(self) -> Array:
        """(factor, term · series)."""
        stored = self._dataset
        return spread_over_terms(
            stored["source_weights"].values, stored["factor_term"].values, self._terms.count
        )

    def _facts(self) -> dict[str, str]:
        penalty = f", rank penalty {self.rank_penalty:.3g}" if self.rank else ""
        return super()._facts() | {"solver": self.model.solver + penalty}


def _drivers(regression: Regression, right: Array) -> Array:
    return np.where(regression.incomplete_rows, np.nan, regression.design.predictor(right))
