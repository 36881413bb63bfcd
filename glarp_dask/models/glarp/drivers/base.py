"""The options and results that both models of hidden drivers have."""

from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.types import Array
from glarp_dask.models.core.model import Positive, Result
from glarp_dask.models.glarp.drivers.panel import BLOCK_WIDTH
from glarp_dask.models.glarp.fit import GLARPFit, HiddenPart
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.regression import Work

ROUGH_GAIN = 2e-4
"""In nats for each value: a fit that only serves to choose a setting stops when a round gains less."""


class DriverOptions(GLARPOptions[Result]):
    tol: Positive | None = Field(
        default=None, description="Stop when a round gains less than this, in nats for each value."
    )
    max_iter: int | None = Field(default=None, ge=1, description="Cap on the rounds. Default: 500.")

    @property
    def _stopping(self) -> dict[str, Any]:
        return {}  # `tol` and `max_iter` are for the rounds, not for the row solver inside them

    @property
    def _most_rounds(self) -> int:
        return self.max_iter or 500


class DriverFit(GLARPFit):
    """A network whose predictor also has `loadings` · `drivers`."""

    @property
    def loadings(self) -> xr.DataArray:
        """(target, factor): the change in η for one standard deviation of each driver."""
        return self._by_target("loadings")

    @property
    def drivers(self) -> xr.DataArray:
        """(time, factor): the drivers over the training data, strongest first."""
        return self._dataset["drivers"]

    @property
    def hidden_impact(self) -> xr.DataArray:
        """(series): how much the drivers move each series' η. See the model for the measure."""
        return self._dataset["hidden_impact"].isel(series=self._targets)

    @property
    def objective_trace(self) -> xr.DataArray:
        """(iteration): the objective after each round of the last fit."""
        return self._dataset["objective_trace"]

    def _hidden_part(self, work: Work, data: xr.DataArray, *, causal: bool) -> HiddenPart | None:
        if not self._dataset.sizes["factor"]:
            return None
        ridge = None if causal else self._dataset["loading_ridge"].values
        return HiddenPart(self._dataset["loadings"].values, self._drivers_of(work, data, causal), ridge)

    def _drivers_of(self, work: Work, data: xr.DataArray, causal: bool) -> Array:
        """(factor, row) over `data`."""
        raise NotImplementedError

    def _work(self, data: xr.DataArray, **cutting: int) -> Work:
        return super()._work(data, narrowest=BLOCK_WIDTH)

    def _facts(self) -> dict[str, str]:
        count, impact = self._dataset.sizes["factor"], np.abs(self.hidden_impact.to_series())
        facts = {"hidden drivers": str(count or "none")}
        if count:
            facts["most driven"] = ", ".join(map(str, impact.nlargest(5).index))
        return super()._facts() | facts
