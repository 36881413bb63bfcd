"""`HiddenGLARP`."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.model import AUTO
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.drivers.base import DriverOptions
from glarp_dask.models.glarp.drivers.panel import Panel
from glarp_dask.models.glarp.hidden import em
from glarp_dask.models.glarp.hidden.feedback import acting_terms
from glarp_dask.models.glarp.hidden.fit import HiddenGLARPFit, with_states
from glarp_dask.models.glarp.hidden.states import States

_LEAST_GAIN = 1e-5


class HiddenGLARP(DriverOptions[HiddenGLARPFit]):
    """A sparse network beside a few hidden drivers, whose time courses are inferred by EM.

    η_t is that of a `GLARP` plus B z_t, and z_t = D z_{t−1} + N(0, Q) has unit variance.
    `driver_lags` adds earlier values of z to both sums, and `feedback` adds Σ_l C_l φ(x_{t−1−l}) to z_t.
    A series' `hidden_impact` is the standard deviation of its part of B z.

    The model takes every family and option of `GLARP` but `subjects` and the additive link, since a driver
    can be negative. `tol` and `max_iter` apply to the rounds.

    EM alternates a Gaussian smoother with the targets' lassos, which allow for the states' variance. Factors
    are added, up to 10, while the residuals are more correlated than noise and BIC falls; `n_factors` fixes
    their number.

    With `driver_lags=K` and `feedback=True` this is the whole model of Bahadori, Liu and Xing (KDD 2013),
    whose z_{t−1} is z_t here:

        η_t = … + Σ_{l=0}^{K−1} B_l z_{t−l}
        z_{t+1} = Σ_{l=1}^{K} D_l z_{t+1−l} + Σ_l C_l φ(x_{t−l}) + N(0, Q)

    The feedback runs over the model's `lags`. C is sparse: a series' term enters when a score test shows that
    it foretells the drivers' shocks, at the level 0.05 over all terms. Weak feedback from many series is
    therefore missed. φ(x) is centred in this sum. A series reaches the others through the drivers after two
    steps at the earliest, and that path is not among `edges()`.
    """

    n_factors: Annotated[int | None, AUTO] = Field(
        default=None,
        ge=0,
        description=f"Number of hidden drivers. Default (auto): found, from 0 to {em.MOST_FACTORS}.",
    )
    driver_lags: int = Field(
        default=1,
        ge=1,
        le=10,
        description="How many successive values of the drivers act on the series and on the next value.",
    )
    feedback: bool = Field(default=False, description="Let the series act back on the drivers.")

    _result = HiddenGLARPFit

    def _estimate(self, data: xr.DataArray, earlier: Earlier | None = None) -> xr.Dataset:
        work = self._set_up(data, earlier)
        panel = Panel.of(work)
        first = segment_starts(data)[work.layout.terms.shift :] | (np.arange(panel.n_rows) == 0)
        lags = self.driver_lags
        most = (min(panel.n_targets, panel.empty.n_used.max() // 2) - 1) // lags
        if self.n_factors and self.n_factors > most:
            raise InputError(
                f"`n_factors` is {self.n_factors}, but {panel.n_targets:,} varying series of {len(data):,} "
                f"steps can tell apart at most {most}. Give fewer, or leave it out."
            )
        if earlier:
            # The earlier courses are the start, so that each driver stays what it was. New steps begin at 0.
            courses = earlier.stored["drivers"].to_pandas().reindex(data.indexes["time"]).fillna(0).to_numpy()
            found = em.pilot(panel, first, lags, panel.empty, courses[-panel.n_rows :, : max(most, 0)])
        else:
            found = em.first_estimate(panel, first, self.n_factors, lags)
        if self.feedback and found.belief.means.size:
            found = em.with_feedback(panel, first, lags, found)
        # The row solver knows nothing of the states' variance, so it must leave the dispersion alone.
        keeps_dispersion = self._family.has_dispersion and found.belief.means.size
        model = panel.model._replace(dispersion=1.0) if keeps_dispersion else panel.model
        tuned: State = {}
        if self._tunes_penalty:
            rows, tuned = panel.tune(found.rows, States(found.belief), model)
            found = found._replace(rows=rows)
        found = em.run(panel, first, lags, found, self.tol or _LEAST_GAIN, self._most_rounds)
        found = em.ordered(found, lags) if found.belief.means.size else found
        rows, record = panel.finish(found.rows, States(found.belief), model)
        dataset = panel.dataset(rows, record | tuned, found.loop, found.belief.means.T, data)
        if len(found.feedback.columns):
            last_terms = map_blocks(acting_terms, [work.regression], found.feedback)[0][-1]
            dataset["last_feedback"] = ("feedback_term", last_terms)
        return with_states(dataset, lags, found.chain, found.belief, found.feedback)
