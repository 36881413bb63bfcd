"""The option `same_step`."""

from typing import Self

import xarray as xr
from pydantic import Field

from glarp_dask.models.core.model import Model, Result
from glarp_dask.models.core.update.earlier import Earlier


class SameStepModel(Model[Result]):
    """A model with a graph. Its fit implements `_same_step_variables`."""

    same_step: bool = Field(
        default=False, description="Also find links within one step, among the residuals: edges with lag 0."
    )

    def _fitted(self, series: xr.DataArray, start: Result | Earlier | None) -> tuple[Self, xr.Dataset]:
        model, dataset = super()._fitted(series, start)
        if self.same_step:
            lagged = self._result._of(model._replace(same_step=False), dataset, series)
            dataset = dataset.assign(lagged._same_step_variables(lagged._prepared(series)))
        return model, dataset
