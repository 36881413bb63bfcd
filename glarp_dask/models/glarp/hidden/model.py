"""`HiddenGLARP`."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.checkpoints import State
from glarp_dask.models.core.model import AUTO
from glarp_dask.models.glarp.drivers.base import DriverOptions
from glarp_dask.models.glarp.drivers.panel import Panel
from glarp_dask.models.glarp.hidden import em
from glarp_dask.models.glarp.hidden.fit import HiddenGLARPFit, chain_variables
from glarp_dask.models.glarp.hidden.states import States

_LEAST_GAIN = 1e-5


class HiddenGLARP(DriverOptions[HiddenGLARPFit]):
    """A sparse network beside a few hidden drivers, whose time courses are inferred by EM.

    η_t is that of a `GLARP` plus B z_t, and z_t = D z_{t−1} + N(0, Q) has unit variance.
    A series' `hidden_impact` is the standard deviation of its part of B z.
    """

    n_factors: Annotated[int | None, AUTO] = Field(
        default=None,
        ge=0,
        description=f"Number of hidden drivers. Default (auto): found, from 0 to {em.MOST_FACTORS}.",
    )

    _result = HiddenGLARPFit

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        work = self._set_up(data)
        panel = Panel.of(work)
        first = segment_starts(data)[work.layout.terms.shift :] | (np.arange(panel.n_rows) == 0)
        if self.n_factors and self.n_factors >= (
            limit := min(panel.n_targets, panel.empty.n_used.max() // 2)
        ):
            raise InputError(
                f"`n_factors` is {self.n_factors}, but {panel.n_targets:,} varying series of {len(data):,} "
                f"steps can tell apart at most {limit - 1}. Give fewer, or leave it out."
            )
        found = em.first_estimate(panel, first, self.n_factors)
        # The row solver knows nothing of the states' variance, so it must leave the dispersion alone.
        keeps_dispersion = self._family.has_dispersion and found.belief.means.size
        model = panel.model._replace(dispersion=1.0) if keeps_dispersion else panel.model
        tuned: State = {}
        if self._tunes_penalty:
            rows, tuned = panel.tune(found.rows, States(found.belief), model)
            found = found._replace(rows=rows)
        found = em.run(panel, first, found, self.tol or _LEAST_GAIN, self._most_rounds)
        found = em.ordered(found) if found.belief.means.size else found
        rows, record = panel.finish(found.rows, States(found.belief), model)
        dataset = panel.dataset(rows, record | tuned, found.loop, found.belief.means.T, data)
        return dataset.assign(chain_variables(dataset["loadings"].values, found.chain, found.belief))
