"""What the three GLARPs do alike before they fit: settle the lags, and set the work up."""

from typing import Self

import xarray as xr

from glarp_dask._core.errors import log
from glarp_dask.models.core.model import Result
from glarp_dask.models.glarp.estimation.assemble import check_rows
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.structure import best_lags, screened_products
from glarp_dask.models.glarp.estimation.work import Work, set_up
from glarp_dask.models.glarp.options import GLARPOptions


class GLARPModel(GLARPOptions[Result]):
    def _settled(self, data: xr.DataArray) -> Self:
        if self.lags != "auto":
            return super()._settled(data)
        if data.attrs.get("events") or isinstance(self.kernels, xr.DataArray):  # which have their own rules
            kernels = None if isinstance(self.kernels, str) else self.kernels
            settled = self._replace(lags=None, kernels=kernels)._settled(data)
            return settled._replace(kernels=self.kernels) if isinstance(self.kernels, str) else settled
        settled = self._replace(lags=1)._settled(data)
        lags = best_lags(settled, data)
        log.info("Chosen from the data: lags=%d.", lags)
        return settled._replace(lags=lags)

    def _settled_as_before(self, data: xr.DataArray) -> Self:
        # Seasons and splines that the earlier fit left open are those that it did without.
        settled = self._replace(seasonal=self.seasonal or ())._settled(data)
        return settled._replace(splines=None) if settled.splines and not self.splines else settled

    def _checked_work(self, data: xr.DataArray, narrowest: int = 8, kept: Kept | None = None) -> Work:
        partners = kept.partners if kept else screened_products(self, data) if self.nonlinear else None
        work = set_up(self, data, partners=partners, narrowest=narrowest, kept=kept)
        check_rows(work)
        return work
