"""`Auto`."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.evaluate.auto.calibration import Calibration, Scale
from glarp_dask.evaluate.auto.candidates import FALLBACK, forecast_candidates
from glarp_dask.evaluate.auto.choice import Choice, choose
from glarp_dask.evaluate.auto.fit import AutoFit, last_surprises
from glarp_dask.evaluate.auto.graph.choice import choose_graph
from glarp_dask.evaluate.auto.graph.fit import AutoGraphFit
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.members import fit_members, pack
from glarp_dask.evaluate.auto.survey import Survey, survey
from glarp_dask.evaluate.auto.table import candidate_table, held_out_scores
from glarp_dask.evaluate.auto.trials import FOLDS, try_candidates
from glarp_dask.evaluate.auto.update import updated_average
from glarp_dask.evaluate.baselines import LAST_VALUE
from glarp_dask.evaluate.kinds import name_seasons
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.screening import final_status, warn_of_unfitted
from glarp_dask.models.core.update.earlier import Earlier

_FEWEST_STEPS = 12


class Contest(NamedTuple):
    """How the candidates did on the folds."""

    names: list[str]
    """Those that worked, in the order of the weights."""
    choice: Choice
    scores: dict[str, Array]
    failures: dict[str, str]
    reach: int
    """The most steps ahead that were tried."""
    account: str
    """What was tried on what, for the summary."""


class Auto(Model[AutoFit | AutoGraphFit]):
    """Tries the models that suit the data on their own past, and averages the best with calibrated bands."""

    _result = AutoFit

    goal: Literal["forecast", "graph"] = Field(
        default="forecast",
        description="What the model is chosen for: forecasts, or finding what drives what.",
    )
    horizon: int = Field(
        default=1,
        ge=1,
        le=100_000,
        description="How many steps ahead matter. The fit can still forecast any number.",
    )

    def fit(self, data: Any, *, start: AutoFit | AutoGraphFit | None = None) -> AutoFit | AutoGraphFit:
        """As for every model. For the goal "graph", it gives the fit of the one model that was chosen."""
        if self.goal == "forecast":
            return super().fit(data, start=start)
        if start is not None:
            warn("Auto cannot go on from an earlier fit, so it starts afresh.")
        return choose_graph(as_series(data), tuple(self.prepare))

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        found = survey(data)
        warn_of_unfitted(data.indexes["series"], found.unfitted, "they took no part in the choice")
        candidates, baselines = forecast_candidates(data, found)
        models, scale = candidates | baselines, Scale(found.family, found.usual)
        contest = self._contest(models, list(baselines), found, len(data))

        chosen = dict(zip(contest.names, contest.choice.weights.T, strict=True))
        wanted = {name: models[name] for name in chosen if chosen[name].any() or name == FALLBACK}
        members, failures = fit_members(wanted, lambda model: model.fit(data))
        weights = np.transpose([chosen[name] for name in members])
        weights[~weights.any(axis=1)] = 1  # only if all that had weight have failed
        weights /= weights.sum(axis=1, keepdims=True)

        leads = contest.choice.leads
        shares = (lead_shares(np.arange(self.horizon) + 1, leads) @ weights).mean(axis=0)
        notes = dict.fromkeys(baselines, "baseline")
        notes |= {name: f"failed: {why}" for name, why in (contest.failures | failures).items()}
        table = candidate_table(models, contest.scores, dict(zip(members, shares, strict=True)), notes)
        leading = list(members.values())[shares.argmax()]
        variables = {
            "status": ("series", final_status(found.unfitted, leading.status.values)),
            "usual": ("series", scale.usual),
            "weights": (("lead", "member"), weights),
            "slopes": (("lead", "sign"), contest.choice.calibration.slopes),
            "shape": (("lead", "shape_term"), contest.choice.calibration.shape),
            "surprises": (("surprise", "series"), last_surprises(members, weights[0], data, scale)),
        } | {f"candidate_{name}": ("candidate", column.to_numpy()) for name, column in table.items()}
        about = {
            "family": scale.family,
            "kind_of_data": found.kind
            + f", with a season of {name_seasons(found.seasons)}" * bool(found.seasons),
            "tried": contest.account,
            "reach": contest.reach,
            "candidate_columns": list(table),
        }
        return (
            pack(members)
            .assign(variables)
            .assign_coords(lead=leads, member=list(members))
            .assign_attrs(about)
        )

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        return updated_average(data, earlier, self.horizon)

    def _contest(
        self, models: Mapping[str, Model], baselines: list[str], found: Survey, n_steps: int
    ) -> Contest:
        sample, scale = found.sample, Scale(found.family, found.usual[found.columns])
        if len(sample) < _FEWEST_STEPS:
            warn(f"Under {_FEWEST_STEPS} steps are too few to compare models, so smoothing is used.")
            neutral = Calibration(*map(np.atleast_2d, Calibration.neutral(scale)))
            return Contest([FALLBACK], Choice(np.ones(1), np.ones((1, 1)), neutral), {}, {}, 0, "nothing")
        trials = try_candidates(models, sample, self.horizon)
        # A repeated count would forecast that a zero stays zero, and smoothing has the better season.
        idle = [name for name in baselines if scale.counts or name != LAST_VALUE]
        choice = choose(trials, sample, scale, eligible=~np.isin(trials.names, idle))
        account = (
            f"{len(models)} models on the last {len(trials.next_step.origins):,} steps, in {FOLDS} folds"
        )
        if sample.shape != (n_steps, (found.unfitted == "").sum()):
            account += f", using a sample of {sample.shape[1]:,} series × {len(sample):,} steps"
        scores = held_out_scores(trials, choice, sample, scale, self.horizon, baselines)
        return Contest(trials.names, choice, scores, trials.failures, int(trials.further.leads[-1]), account)
