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
    """Tries the models that suit the data on their own past, and averages the best with calibrated bands.

    The fit predicts, forecasts, stores, reports, exports and backtests like any other. `horizon` names the
    steps ahead that the table of `candidates` scores and gives weights for. Twelve steps are tried whatever
    it is, and more if it is larger, up to a quarter of the record.

    **What it tries.** Every list has exponential smoothing, and the last value and the last season as
    baselines. The further candidates depend on the kind of data:

    - Counts, which are whole numbers from 0 up, get `EventRate`, smoothing of logs, and negative binomial
      GLARPs: pooled, with edges, and additive.
    - Event logs, and series that hold only 0 and 1, get `EventRate` and a GLARP.
    - Measurements get ARIMA and a Gaussian GLARP. If no value is negative, that GLARP and smoothing are tried
      on logarithms too. Large whole numbers that change less than Poisson counts would are measurements.
    - Extremes, which are read with `agg="max"` or a `threshold`, get those and `GEV` and `SparseGEV`.
    - A grid of over 20 cells gets `FieldModel`.
    - A scan that was read from images gets `LDS`.

    Counts and measurements with coordinates also get a GLARP with neighbours. Seasons are those that
    `describe` finds for the panel.

    Smoothing exists only inside `Auto`. It blends exponential averages of six memories, with weights that all
    series share and that differ by lead. Each series' season is shrunk toward the panel's, and monthly data
    get a term for the number of working days.

    **How it chooses.**

    1. The last 45% of the steps make three folds. Each candidate and fold is a task: fit the steps before,
       forecast each step of the fold, and forecast further ahead from up to ten of them.
    2. The weights minimise the average's squared error in units of its spread, with wild errors damped. They
       are averaged over resamples of time, and drawn toward equal among the candidates near the best. Leads
       of 1, 2 to 3, 4 to 7 and so on each have their own.
    3. The bands start from the members' spreads. A factor learnt on the folds follows the size of the mean,
       the members' disagreement, and the recent errors of the series and of the panel. `predict` and
       `forecast(history=...)` update those errors from earlier rows only, so bands widen in a noisy spell.
       Counts get a mixture of two negative binomials, and measurements the shape of their held-out errors.
    4. The members with weight are fitted to all the data, and kept in the one store.

    **Limits.**

    - Above 400,000 cells or 1,000 series, the candidates are tried on evenly spaced series and their latest
      steps, and the summary says so. Above 2,000 series no network is tried.
    - Under 12 steps nothing can be compared, and smoothing is used with a warning.
    - Forecasts are of each step and series alone, not joint paths. So leave differences out of `prepare`: the
      candidates take their own.
    - Without dates, a season is found only if it repeats about four times or more, and only one is found.

    **With `goal="graph"`** the result is the fit of one GLARP, whose options are in `fit.model`. Each
    addition costs power, so each is made only on evidence for it:

    - The family is negative binomial for counts, Bernoulli for 0 and 1, and else Gaussian. Positive values
      with a skewness over 1 become logarithms, unless you give `prepare`.
    - The lags are those of `lags="auto"`.
    - `nonlinear` is added if over 5% of the targets have a clear curve or product, and the held-out RMSE at
      the same lags is 1% lower.
    - Hidden drivers are added, from 12 series on, if the residuals share a factor (their first component has
      twice the variance that noise reaches, and spans a fifth of the series), and BIC keeps a driver with an
      autocorrelation over 0.5.
    - `same_step` is added if the residuals of the model so far are correlated, at p < 0.01, and share no
      factor, which would correlate them without any link.

    For measurements of over 5,000 steps, lags and curves are chosen on the last 5,000 and then fitted to all.

    An event log gets the additive link, and the command line reads it with `every="auto"` unless you give
    bins. Weights are never pooled, since shared ones would take the place of edges. A scan is refused: fit
    the LDS, or read it by regions.
    """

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
