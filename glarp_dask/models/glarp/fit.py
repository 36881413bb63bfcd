"""The result of a GLARP."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.data.time.clock import decode_time, future_times
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.families.blurred import blurred
from glarp_dask.families.predictive import Conditional, Predictive, Simulated
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.inputs.tables import matching_inputs
from glarp_dask.models.core.lags import require_history
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.network.stability import Stability
from glarp_dask.models.core.same_step.held_fixed import HeldLinks
from glarp_dask.models.core.same_step.residuals import (
    Residuals,
    require_room_for_residuals,
    typical_forecasts,
)
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.glarp.branching import branching_facts, branching_ratio, events_caused
from glarp_dask.models.glarp.edge_tests import examine_network
from glarp_dask.models.glarp.estimation.gaps import fill_variances, recent_values
from glarp_dask.models.glarp.estimation.others import predictor_parts
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work, set_up
from glarp_dask.models.glarp.events.graph import causes_from_events, evidence_from_events, examine_events
from glarp_dask.models.glarp.parameters import GLARPParameters
from glarp_dask.models.glarp.paths import run_forward
from glarp_dask.models.glarp.stability import feedback_stability
from glarp_dask.models.glarp.summary import event_facts, input_facts, pooling_facts, skill_facts
from glarp_dask.models.glarp.theory import stationary_distribution
from glarp_dask.solvers.edges.evidence import event_evidence, event_scores, net_weights, pair_evidence
from glarp_dask.solvers.lasso.problem import linear_predictor
from glarp_dask.solvers.lasso.rows import RowProblem


class HiddenPart(NamedTuple):
    """`loadings` (series, r) times `drivers` (r, row). With a `ridge` (series, r), scores are net of them."""

    loadings: Array
    drivers: Array
    ridge: Array | None = None


class GLARPFit(GLARPParameters):
    """The fit of a `GLARP`.

    **Scores.** By default a pair's score is the largest |z| among its lags, where z tests one weight against
    zero with a variance that allows for bursts. For an event log with non-negative weights it is −log P(no
    edge): z is combined with the time that two series share, by a weight that is learnt from the log itself,
    without any known edges. With `score_by="caused"` it is the number of the target's events that the source
    is expected to have caused.

    **Status.** A value that the family cannot take stops the fit, naming the series and time. Other trouble
    is marked in `status`, and the other series are fitted:

    - `silent`, `constant`, `missing`: nothing to fit; the series has no edges.
    - `too few values`: gaps have left fewer than 10; the series has no edges and no forecasts.
    - `separation`: the past predicts some values perfectly; give a penalty above 0, or bounds.
    - `inputs diverge`: a season or an input tells the few steps with events from all others; use `pool=True`.
    - `iteration cap`, `dispersion unsettled`, `level unsettled`: stopped before the optimality conditions
      held.
    - `not relaxed: …`: the refit had no answer, so the lasso's weights stand.

    The summary of a cross-validated fit gives its RMSE on its own folds over the last value's, and says so if
    that is worse.

    A subclass with more in its predictor overrides `_hidden_part` and `_drive`.
    """

    @property
    def penalty(self) -> xr.DataArray:
        """(target): λ. A tuned one acts on each weight times the spread of its column."""
        return self._by_target("penalty")

    @property
    def objective(self) -> xr.DataArray:
        """(target): the mean loss plus the penalty."""
        return self._by_target("objective")

    @property
    def dispersion(self) -> xr.DataArray:
        """(target): the size k, ν, σ or number of trials, by the family."""
        return self._by_target("dispersion")

    @property
    def input_coef(self) -> xr.DataArray:
        """(target, input): the weights of seasonal terms, outside inputs, overall activity and memories."""
        if "memory_coef" not in self._dataset:
            return self._by_target("input_coef")
        memories = self._by_target("memory_coef").rename(memory_column="input")
        # The weight of the last value is 0 here where `coef` has it.
        memories = memories if memories[:, 0].any() else memories[:, 1:]
        return xr.concat(
            [self._by_target("input_coef"), memories], "input", coords="minimal", compat="override"
        )

    @property
    def branching_ratio(self) -> float:
        """Under the additive link, the factor by which a cascade of events grows in each generation.

        It is the spectral radius of Σ_l A_l. From 1 on, cascades need not end.
        """
        return branching_ratio(self)

    def events_caused(self) -> pd.DataFrame:
        """Under the additive link, the events of the targets that each series is expected to cause directly.

        A row has the `series`, its own `events`, those that it causes `per_event`, the product `caused`, and
        the part of that which is `caused_in_others`. `coef.sum("lag")` splits `per_event` by target.

        These numbers and the `branching_ratio` are somewhat low: the lasso shrinks weights, and no lag sees
        an effect in its cause's own bin, which loses about a tenth of them in bins of a quarter of the delay.
        """
        return events_caused(self)

    def predict(
        self,
        data: Any,
        quantiles: Sequence[float] = (),
        *,
        inputs: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """As for every fit.

        `inputs` and `exposure` replace the model's, for times that those do not cover. Under the additive
        link, `parts(part, time, series)` splits the mean into the level, the own past and the others.
        """
        return NetworkFit.predict(self._with_inputs(inputs, exposure), data, quantiles, **options)

    def forecast(
        self,
        horizon: int,
        quantiles: Sequence[float] = (),
        history: Any = None,
        *,
        inputs: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """As for every fit, by simulation. `attrs["capped_share"]` is the share of paths that ran away.

        Past one step, rates are capped at ten times the largest value seen; if more than 1% of the paths
        reach the cap, or a linear model's spectral radius exceeds 1, you are warned.

        Under a log link, what the other series add to η is held to its range in training, widened by log 2 on
        either side. An outbreak larger than any seen therefore cannot multiply a forecast without limit.

        `inputs` and `exposure` are needed for the steps ahead, unless the model's own run past the data.
        """
        return NetworkFit.forecast(
            self._with_inputs(inputs, exposure), horizon, quantiles, history, **options
        )

    def simulate(self, n_steps: int, *, burn_in: int = 100, seed: int = 0) -> xr.DataArray:
        """One new (time, series) path in the data's units. It goes on from the training data, or from zeros.

        Where the model depends on the time, the path's own times start after the `burn_in`.
        """
        if n_steps < 1 or burn_in < 0:
            raise InputError("`n_steps` should be at least 1, and `burn_in` at least 0.")
        stored, model, clock = self._dataset, self.model, self._dataset.attrs["data"]
        times = future_times(decode_time(stored.attrs["last_time"]), clock["step"], burn_in + n_steps)
        run: Any = run_forward(
            self, Future(times, None, 1, seed), np.nan_to_num(stored["recent"].values[-self._terms.lags :])
        )
        if model.prepare and (preparation := self._preparation):
            run = preparation.undo_ahead(run, len(times), stored.indexes["series"])
        timed = model.prepare or model.seasonal or model.inputs is not None or model.exposure is not None
        coords = {"time": times[burn_in:] if timed else times[:n_steps], **stored["series"].coords}
        kept = {name: clock[name] for name in ("step", "time_unit") if name in clock}
        return as_series(xr.DataArray(run.paths[0, burn_in:], coords, ("time", "series"), attrs=kept))

    def stability(self) -> Stability:
        """Whether paths stay in bounds: by a proof where one applies, else by simulation."""
        return feedback_stability(self)

    def stationary_distribution(self) -> pd.Series:
        """The long-run chance of each joint state of a small, symmetric Bernoulli or Poisson network.

        This is Lemma 2 of Hall, Raskutti and Willett. It needs one lag, `transform="identity"`, no inputs,
        symmetric weights A and, for Poisson, no positive weight. Then π(x) ∝ exp(ν′x + Σ Z(ν + Ax)) / Π x!,
        where ν is the intercept and Z the log partition function. Up to 2²⁰ joint states are listed.
        """
        return stationary_distribution(self)

    def _tested_edges(
        self, data: xr.DataArray, options: EdgeOptions, links: HeldLinks | None
    ) -> pd.DataFrame:
        if self._from_events and options.method != "shifts":
            return examine_events(self.model, data, options)
        work, stored = self._work(data), self._dataset
        # Drivers that have seen a row would soak up its noise.
        hidden = self._hidden_part(work, data, causal=True)
        drivers = None if hidden is None else hidden.drivers
        return examine_network(
            work, stored["series"].values, stored["dispersion"].values, drivers, options, links
        )

    @property
    def _tests_have_units(self) -> bool:
        return True

    def _residuals(self, data: xr.DataArray) -> Residuals:
        require_room_for_residuals(data.shape)
        work, values = self._work(data), load_values(data)
        eta = np.full(values.shape, np.nan)
        eta[self._targets, self._terms.shift :] = self._predictor_beside_noise(work, data)
        fitted = Conditional(
            self.model._family, np.minimum(eta.T, self._ceiling), self._dataset["dispersion"].values
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            # Pearson's residuals have the mean 0 at every step, however small the counts are.
            errors, acting = (
                (values - fitted.mean().T) / np.sqrt(fitted.variance().T),
                self._terms.phi(values),
            )
        return replace(
            self._residuals_of(errors, acting, work.layout.allowed),
            additive_noise=fitted.family.has_units,
            typical=typical_forecasts(fitted),
        )

    def _predictor_beside_noise(self, work: Work, data: xr.DataArray) -> Array:
        """η (target, row), which leaves only the family's noise unexplained."""
        return self._predictor(work, data)[0]

    def _hidden_part(self, work: Work, data: xr.DataArray, *, causal: bool) -> HiddenPart | None:
        """An addition to η. If `causal`, a row knows only earlier rows."""
        return None

    def _one_step(self, data: xr.DataArray) -> Predictive:
        family, ceiling = self.model._family, self._ceiling[self._targets]
        if len(data) <= self._terms.lags:
            return Conditional(
                family, np.full((len(data), len(self._targets)), np.nan), self.dispersion.values
            )
        work, parts = self._work(data), None
        eta, variance = self._predictor(work, data)
        if self._others_range is not None:
            others = predictor_parts(work, self._background, self._weights)[2]
            eta += np.clip(others, *self._others_range[self._targets].T[..., None]) - others

        def by_time(values: Array, earlier: float = np.nan) -> Array:
            return np.pad(values.T, ((self._terms.shift, 0), (0, 0)), constant_values=earlier)

        if self.model.link == "additive":
            parts = np.array(
                [by_time(part) for part in predictor_parts(work, self._background, self._weights)]
            )
        eta, variance = by_time(eta), by_time(variance + self._fill_variance(work), 0)
        if not variance.any():
            return Conditional(family, np.minimum(eta, ceiling), self.dispersion.values, parts)
        return replace(blurred(family, eta, variance, self.dispersion.values, ceiling), parts=parts)

    def _predictor(self, work: Work, data: xr.DataArray) -> tuple[Array, Array]:
        """η (target, row) given the earlier rows, and the variance that hidden drivers give it."""
        eta = np.concatenate(list(self._map_targets(_known_predictor, work, data, causal=True)))
        return eta, np.zeros((1, eta.shape[1]))

    def _fill_variance(self, work: Work) -> Array:
        """(target or 1, row): the variance that filled values give to η."""
        return fill_variances(work, self._weights[self._targets])

    def _scores(self, data: Any) -> Array:
        return np.concatenate(list(self._score_blocks(data)))

    def _score_blocks(self, data: Any) -> Iterator[Array]:
        training, n_terms = self._training_data(data), self._terms.count
        if self.model.score_by == "caused":
            return iter([causes_from_events(self.model, training)])
        if self._from_events:
            blocks = iter([evidence_from_events(self.model, training)])
        else:
            evidence: Any = event_evidence if self._of_people else pair_evidence
            if (curves := self._terms.curves) and not self._of_people:
                evidence = partial(
                    pair_evidence, partners=curves.partner_of_columns(len(self._terms.kernels))
                )
            blocks = self._map_targets(
                _evidence, self._work(training), training, evidence, n_terms, causal=False
            )
        if not self._of_people:
            return blocks
        found = np.concatenate(list(blocks))  # their prior is learnt from all pairs
        between = self._targets[:, None] != np.arange(found.shape[1])
        return iter([event_scores(found[..., 0], found[..., 1], between)])

    def _with_link_evidence(self, scores: Array, chi_squared: Array) -> Array:
        """Numbers of events caused are no evidence, so nothing can be added to them."""
        return scores if self.model.score_by == "caused" else super()._with_link_evidence(scores, chi_squared)

    @property
    def _scores_in_nats(self) -> bool:
        return self._of_people

    def _ahead(self, future: Future) -> Predictive:
        if future.history is None and not self._dataset.attrs["n_steps"]:
            raise InputError("This fit was built from coefficients, so it has no past. Give `history`.")
        run: Any = run_forward(self, future, recent := self._recent(future))
        # A slice makes no copy of the paths.
        targets: Any = (
            slice(None) if np.array_equal(self._targets, np.arange(recent.shape[1])) else self._targets
        )
        given_path = Conditional(self.model._family, run.given_path.eta[..., targets], self.dispersion.values)
        parts = None if run.parts is None else run.parts[..., targets]
        if len(future.times) == 1 and (given_path.eta == given_path.eta[0]).all():
            return replace(given_path, eta=given_path.eta[0].astype(float), parts=parts)
        return Simulated(given_path, run.paths[..., targets], run.capped_share, parts)

    def _joint_paths(self, marginal: Predictive, future: Future) -> Array:
        if self.model.prepare or len(future.times) == 1:
            return super()._joint_paths(marginal, future)
        with collect_warnings(quiet=True):  # the forecast of the single series has warned already
            return run_forward(self, future, self._recent(future)).paths[..., self._targets]

    def _recent(self, future: Future) -> Array:
        if future.history is None:
            return self._dataset["recent"].values
        require_history(len(future.history), self._terms.lags)
        return recent_values(future.history, self._terms.lags, self.model.gaps)

    def _possible(self, row: Array, *, counts: bool) -> Array:
        if self.model.prepare:
            return super()._possible(row, counts=counts)
        return self.model._family.supports(row, np.nan_to_num(self._dataset["dispersion"].values, nan=np.inf))

    def _with_inputs(self, inputs: Any, exposure: Any) -> Self:
        changes = {
            name: table
            for name, table in {"inputs": inputs, "exposure": exposure}.items()
            if table is not None
        }
        for name in changes:
            if getattr(self.model, name) is None:
                raise InputError(f"This model was fitted without `{name}`. Leave it out.")
        if inputs is not None:
            changes["inputs"] = matching_inputs(inputs, self.model.inputs)
        return replace(self, model=cast(Any, self.model._replace(**changes))) if changes else self

    def _map_targets(
        self, function: Any, work: Work, data: xr.DataArray, *shared: Any, causal: bool
    ) -> Iterator[Any]:
        """`function(problem, known, coef, eta, *shared)` for each block of targets, at the fitted values."""
        estimates = share((self._estimates, self._hidden_part(work, data, causal=causal)))
        return stream_blocks(at_fit, work.blocks, work.regression, estimates, function, *shared)

    def _work(self, data: xr.DataArray) -> Work:
        return set_up(self.model, data, self._dataset)

    def _facts(self) -> dict[str, str]:
        model, terms = self.model, self._terms
        lags = counted(terms.lags, "lag") + ("" if terms.free else f" through {len(terms.kernels)} kernels")
        facts = {"model": f"{model.family}, {lags}, transform {model.transform}"}
        if terms.curves:
            facts["model"] += (
                f", curved effects, {counted(int((terms.curves.partners >= 0).sum()), 'product')}"
            )
        facts["model"] += ", additive link" * (model.link == "additive")
        if len(penalties := pd.Series(self.penalty.values).dropna()):
            how = f" (median, by {model.penalty})" if isinstance(model.penalty, str) else ""
            facts["penalty"] = f"{penalties.median():.3g}{how}"
        facts |= event_facts(self) | branching_facts(self)
        return facts | input_facts(model) | pooling_facts(self) | skill_facts(self) | super()._facts()


def at_fit(block: SeriesBlock, regression: Regression, estimates: Any, function: Any, *shared: Any) -> Any:
    fitted, hidden = estimates
    targets = regression.targets(block)
    coef, intercept, input_coef, dispersion = (values[targets] for values in fitted)
    problem, known = regression.problem(block)
    eta = linear_predictor(problem, coef, intercept, input_coef)
    problem = replace(problem, dispersion=dispersion)
    if hidden is not None:
        eta += hidden.loadings[targets] @ hidden.drivers
        if hidden.ridge is not None:
            coef = net_weights(problem, coef, eta, hidden.drivers, hidden.ridge[targets])
    return function(problem, known, coef, eta, *shared)


def _known_predictor(_problem: RowProblem, known: Array, _coef: Any, eta: Array) -> Array:
    return np.where(known, eta, np.nan)


def _evidence(
    problem: RowProblem, _known: Array, coef: Any, eta: Array, evidence: Any, n_terms: int
) -> Array:
    return evidence(problem, coef, eta, n_terms)
