"""The options and results that both models of hidden drivers have."""

from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, field_validator

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.model import Positive, Result
from glarp_dask.models.core.totals.coupling import coupled_steps
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.drivers.panel import least_width
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.model import GLARPModel
from glarp_dask.models.glarp.estimation.pooling import (
    CLEAR_GAIN,
    WORST_LOSS,
    evenly_by_level,
    with_background,
)
from glarp_dask.models.glarp.estimation.work import Work, set_up
from glarp_dask.models.glarp.fit import GLARPFit, HiddenPart

ROUGH_GAIN = 2e-4
"""In nats for each value: a fit that only serves to choose a setting stops when a round gains less."""

_MOST_COMPARED = 60


class DriverOptions(GLARPModel[Result]):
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

    @field_validator("link")
    @classmethod
    def _drivers_multiply(cls, link: str) -> str:
        if link == "additive":
            raise ValueError("should be 'log': drivers can be negative, so only GLARP has the additive link")
        return link

    def _estimate(self, data: xr.DataArray, earlier: Earlier | None = None) -> xr.Dataset:
        raise NotImplementedError

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        return self._estimate(data, earlier)

    def _set_up(self, data: xr.DataArray, earlier: Earlier | None = None) -> Work:
        """The work, with shared weights if they are asked for, or help beside the drivers too."""
        work = self._checked_work(data, least_width(len(data)), kept=Kept.of(earlier) if earlier else None)
        pooled = with_background(work, data, self)
        return (
            pooled
            if self._must_pool or earlier or (pooled.layout.pooling and self._gains_by_pooling(data, work))
            else work
        )

    def _gains_by_pooling(self, data: xr.DataArray, work: Work) -> bool:
        """Memories stand in for drivers in a plain network, so its verdict is checked with whole fits."""
        training, test = time_folds(len(data), 1)[0]
        # Drivers are seen in any sample of the series.
        sample = evenly_by_level(work, work.layout.sources, _MOST_COMPARED)
        part, scores = data[:, sample].compute(scheduler="synchronous"), []
        plain = dict.fromkeys(
            ("targets", "allowed_edges", "penalty_weights", "exposure", "inputs", "splines")
        )
        for pool in (True, False):
            model = self._replace(pool=pool, penalty="ebic", prepare=(), tol=ROUGH_GAIN, **plain)
            try:
                with collect_warnings(quiet=True), checkpoints_in(None):
                    forecast = model.fit(part[training])._predictive(part)[0].last(len(data) - test.start)
            except InputError:
                return False
            scores.append(forecast.log_density(part.values[test].astype(float)))
        gains = np.nansum(np.clip(scores[0] - scores[1], -WORST_LOSS, WORST_LOSS), axis=1)
        return bool(gains.sum() > CLEAR_GAIN * np.sqrt(len(gains)) * gains.std())


class DriverFit(GLARPFit):
    """A network whose predictor also has `loadings` · `drivers`."""

    @property
    def loadings(self) -> xr.DataArray:
        """(target, factor): the change in η for one standard deviation of each driver."""
        return self._by_target("loadings")

    @property
    def drivers(self) -> xr.DataArray:
        """(time, factor): the drivers over the training data, strongest first.

        Several drivers are fixed only up to a rotation, so read them as a set.
        """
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
        return HiddenPart(self._loadings, self._drivers_of(work, data, causal), ridge)

    @property
    def _loadings(self) -> Array:
        """(series, factor): the weights of all that `_drivers_of` gives."""
        return self._dataset["loadings"].values

    def _joint_paths(self, marginal: Predictive, future: Future) -> Array:
        """One-step errors hold the drivers' own shocks, which the recursion would add a second time."""
        return coupled_steps(marginal, future.shocks, future.paths, future.seed)

    def _drivers_of(self, work: Work, data: xr.DataArray, causal: bool) -> Array:
        """(factor, row) over `data`."""
        raise NotImplementedError

    def _work(self, data: xr.DataArray) -> Work:
        return set_up(self.model, data, self._dataset, narrowest=least_width(len(data)))

    def _facts(self) -> dict[str, str]:
        count, impact = self._dataset.sizes["factor"], np.abs(self.hidden_impact.to_series())
        facts = {"hidden drivers": str(count or "none")}
        if count:
            facts["most driven"] = ", ".join(map(str, impact.nlargest(5).index))
        return super()._facts() | facts
