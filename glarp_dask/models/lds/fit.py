"""A fitted linear dynamical system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.options import Options
from glarp_dask.data.groups import groups_of
from glarp_dask.data.prepare.units import Change, restored
from glarp_dask.data.series import as_series
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.fit import Fit, counted
from glarp_dask.models.core.forecasts import ForecastOptions, Future, label_forecast
from glarp_dask.models.core.inputs.tables import Inputs, matching_inputs, with_alignment
from glarp_dask.models.core.network.direction import direction_facts
from glarp_dask.models.core.network.discovery import edge_options
from glarp_dask.models.core.network.stability import Stability, linear_stability
from glarp_dask.models.core.same_step.links import link_facts
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects
from glarp_dask.models.core.what_if import READ_AS_EVIDENCE
from glarp_dask.models.lds.forecasts import LDSForecaster
from glarp_dask.models.lds.graph.edges import examine_states, fitted_edges, state_link_variables
from glarp_dask.models.lds.graph.input_effects import input_effects
from glarp_dask.models.lds.inputs import LaterInputs


class TransformOptions(Options):
    """What `transform` takes besides the data."""

    subjects: Subjects = Field(
        default=None, description=f"Whose each run is, if not as in the fit: {SUBJECTS_HELP}"
    )
    inputs: Inputs = Field(
        default=None, description="The outside inputs of the new runs, if the fit has any."
    )


@dataclass(frozen=True, repr=False, eq=False)
class LDSFit(Fit):
    """y_t = mean + C x_t + N(0, R) and x_t = A x_{t−1} + B u_t + N(0, I).

    `status` is `converged`, `iteration cap` or `objective rose`, or else `constant` or `missing` for an idle
    series.
    """

    _given_inputs: xr.DataArray | None = None

    @property
    def transition(self) -> xr.DataArray:
        """A (target, source), or (subject, target, source) if the model has `subjects`."""
        return self._for_each_subject("transition")

    @property
    def loadings(self) -> xr.DataArray:
        """C (series, state): the maps, largest first. They are zero for constant and missing series.

        Each map has its longer tail positive.
        """
        return self._dataset["loadings"]

    @property
    def noise_variance(self) -> xr.DataArray:
        """R (series)."""
        return self._dataset["noise_variance"]

    @property
    def states(self) -> xr.DataArray:
        """(time, state): the mean of the states given all of the data."""
        return self._dataset["states"]

    @property
    def objective_trace(self) -> xr.DataArray:
        """(iteration): the penalised negative log-likelihood after each EM step, `rotated` or not.

        It never rises, except once where `rotated` turns true.
        """
        return self._dataset["objective_trace"]

    @property
    def log_likelihood(self) -> float:
        """log p(Y) of the centred training data, without penalties."""
        return float(self._dataset["log_likelihood"])

    @property
    def subject_maps(self) -> xr.DataArray:
        """(subject, series, state): each subject's own version of the maps, as dual regression gives it.

        A fit on given maps stores them. Any other reads its training data again, as `transform` does.
        Without `subjects`, they are (series, state).

        In dual regression each frame is regressed on the maps, with weights 1 / R, and each series on the
        result.
        """
        if "subject_maps" not in self._dataset:
            return self.transform(self._original_data(), self.model.subjects).subject_maps
        return self._for_each_subject("subject_maps")

    def transform(self, data: Any, subjects: Subjects = None, inputs: Any = None) -> "LDSFit":
        """A fit of new runs on the same maps, with each subject's states, graph and `subject_maps`.

        No subject's result depends on another's. If this fit has subjects, so has the new one: by the same
        label, or else one for each run. A fit with `inputs` needs those of the new runs, unless they repeat
        in each.
        """
        return self.model._transformed(self, as_series(data), subjects, inputs)

    def edges(self, fdr: float | None = None, data: Any = None, *, method: str = "auto") -> pd.DataFrame:
        """The non-zero weights between states as `source, target, lag, weight`, strongest first.

        A model with `subjects` has a column `subject` too. With `fdr`, the table has the edges that pass
        tests on the stored states, as for a network; each subject is tested alone. `data` is not needed.
        With `same_step`, links within one step are rows with `lag` 0, as for a network.
        """
        options = edge_options(fdr, method)
        stored = self._dataset
        table = fitted_edges(stored) if options.fdr is None else examine_states(stored, options)
        return table if self._is_group else table.drop(columns="subject")

    def input_effects(self) -> pd.DataFrame:
        """B as `input, state, effect, lower, upper, p_value, q_value`, clearest first, with 95% intervals.

        An effect is what one unit of the input adds to the state at once, beside what the other inputs and
        the states of the frame before add. With several subjects it is their mean, tested across them. It
        is NaN where the input is constant or repeats others.

        The unit is one standard deviation of the state's noise, and A then carries the effect on. Its sign
        goes with that of the map. Across subjects the test is a t test. For one subject it is least squares
        on the states, with errors that allow for autocorrelation and for faint states.
        """
        if "input_coef" not in self._dataset:
            raise InputError("This fit has no inputs. Fit with `inputs`, or read the data with 'events'.")
        return input_effects(self._dataset)

    def stability(self) -> Stability:
        """Whether a disturbance of the states dies away, in every subject."""
        return linear_stability(float(np.abs(np.linalg.eigvals(self._dataset["transition"].values)).max()))

    def scores(self, data: Any = None) -> xr.DataArray:
        """(target, source): the size of the z statistic of every weight, as a root mean square over subjects.

        The scores are stored with the fit, so `data` is not needed.
        """
        return self._dataset["score"]

    def predict(
        self, data: Any, quantiles: Sequence[float] = (), *, exceed: Any = (), inputs: Any = None
    ) -> xr.Dataset:
        """As for every fit. `inputs` replace the model's."""
        return Fit.predict(self._given(inputs), data, quantiles, exceed=exceed)

    def forecast(
        self,
        horizon: int,
        quantiles: Sequence[float] = (),
        history: Any = None,
        *,
        regions: Mapping[Any, Sequence[Any]] | str | PathLike[str] | None = None,
        inputs: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """Forecast `horizon` steps past the training data, or past `history`, in the form of `predict`.

        With `regions`, an atlas file or a mapping of names to series, forecast each region's average.
        `inputs` are those of the horizon, if the model's do not cover it.

        Forecasts are in the data's units, and their bands allow for the error in the parameters.

        - **Regions.** `forecast(..., regions=)` or `--regions` takes an atlas, a mask or a mapping of names
          to series. The bands take the series' noise as independent, so they are too narrow for spatially
          smoothed scans.
        - **Lingering noise.** If y − C x̂ has a lag-1 autocorrelation over 0.05 on average, each series' last
          residual decays into its forecast at that series' rate. The maps and the graph do not change.
        - **New runs.** A run takes the mean and the A of the training run of the same label, or else their
          averages. If the training runs differed in their means, its mean is then updated frame by frame.
          After training on a single run, give new data on the same level, for example by reading both with
          `detrend`.
        """
        fit = self._given(inputs)
        if regions is None:
            return Fit.forecast(fit, horizon, quantiles, history, **options)
        wanted = ForecastOptions(horizon=horizon, quantiles=quantiles, **options)
        if wanted.groups is not None:
            raise InputError(
                "`regions` gives averages alone, and `groups` totals beside the series. Give one."
            )
        groups = groups_of(self._dataset["series"], self._dataset.attrs["data"], regions, "region")
        wanted._require_series(groups.names)
        if fit._sums_are_normal(wanted):
            predictive, times = fit._normal_sums(groups.averages(), wanted, history)
            return label_forecast(predictive, {"time": times}, {"series": groups.names}, wanted)
        if self.model.prepare:
            raise InputError(
                "The steps of `prepare` are undone series by series, so there is no forecast of `regions`. "
                "Use `groups`, or clean the data while reading them (detrend, standardize, high_pass)."
            )
        raise InputError(
            "`cumulative` and `keep_paths` need the paths of all series. Give `groups` for that."
        )

    def _sums_are_normal(self, options: ForecastOptions) -> bool:
        return not (self.model.prepare or options.cumulative or options.keep_paths)

    def _summed(
        self, marginal: Predictive, weights: Any, options: ForecastOptions, history: Any
    ) -> Predictive:
        """A scan has too many series for paths. Its shared shocks are those of the states."""
        if self._last_rows is not None or not self._sums_are_normal(options):
            return super()._summed(marginal, weights, options, history)
        averages = self._normal_sums(weights, options, history)[0]
        return restored(averages, [Change(scale=weights.sum(axis=1))])

    def _normal_sums(
        self, weights: Any, options: ForecastOptions, history: Any
    ) -> tuple[Predictive, pd.Index]:
        """The averages with the sparse `weights` (group, series), in closed form."""
        future = self._future(options, history)
        return self._forecaster.ahead(future, weights), future.times

    def _given(self, inputs: Any) -> Self:
        if inputs is None:
            return self
        if "input_coef" not in self._dataset:
            raise InputError("This model was fitted without `inputs`. Leave it out.")
        fitted = self.model.inputs
        if fitted is None:  # the regressors of events
            names = self._dataset["input"].values
            fitted = xr.DataArray(np.empty((0, len(names))), {"column": names}, ("row", "column"))
        return replace(self, _given_inputs=matching_inputs(inputs, with_alignment(fitted, None)))

    @property
    def _later_inputs(self) -> LaterInputs:
        return LaterInputs(self._dataset, self.model.inputs, self._given_inputs)

    @property
    def _forecaster(self) -> LDSForecaster:
        return LDSForecaster(self._dataset, self._later_inputs)

    def _one_step(self, data: xr.DataArray) -> Predictive:
        return self._forecaster.one_step(data)

    @property
    def _assumptions(self) -> str:
        return super()._assumptions + READ_AS_EVIDENCE

    def _with_inputs(self, inputs: Any, exposure: Any) -> Self:
        return super()._with_inputs(None, exposure)._given(inputs)

    def _ahead(self, future: Future) -> Predictive:
        future.check_cost(self.status.size, seconds_a_cell=0)  # only the few states are carried forward
        return self._forecaster.ahead(future)

    def _paths_ahead(self, future: Future) -> Simulated:
        return self._forecaster.paths(future)

    def _same_step_variables(self, data: xr.DataArray) -> dict[str, xr.Variable]:
        return state_link_variables(self._dataset)

    @property
    def _is_group(self) -> bool:
        return self.model.subjects is not None

    def _for_each_subject(self, name: str) -> xr.DataArray:
        return self._dataset[name] if self._is_group else self._dataset[name].isel(subject=0, drop=True)

    def _facts(self) -> dict[str, str]:
        stored = self._dataset
        weights, usable = stored["transition"].values, self.noise_variance.values > 0
        usable &= stored["series_variance"].values > 0  # new runs on held maps may lack some
        between = np.count_nonzero(weights) - np.count_nonzero(np.einsum("sjj->sj", weights))
        left = np.mean(self.noise_variance.values[usable] / stored["series_variance"].values[usable])
        facts = {
            "states": f"{weights.shape[1]:,}, explaining {max(0, 1 - left):.0%} of the average series",
            "edges": f"{between:,} between states"
            + (f" in {counted(len(weights), 'subject')}" if self._is_group else ""),
        }
        if "input_coef" in stored:
            facts["inputs"] = name_some(stored.indexes["input"], 8)
        if "objective_trace" in stored:
            names = [name for name in ("penalty", "ridge", "smoothness", "sparsity") if name in stored]
            facts["penalties"] = ", ".join(f"{name} {float(stored[name]):.3g}" for name in names)
            if "subject_maps" in stored:
                facts["maps"] = "held as they were given"
            else:
                facts["EM steps"] = f"{stored.sizes['iteration']:,}"
        if (memory := stored["noise_memory"].values[usable]).any():
            facts["noise memory"] = f"lag-1 autocorrelation {memory.mean():.2f}, which forecasts use"
        return super()._facts() | facts | link_facts(stored) | direction_facts(stored)
