"""A fit: all that every model's result can do."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from os import PathLike
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.groups import further_series
from glarp_dask.data.outputs import Writes, check_output, files_read
from glarp_dask.data.series import fingerprint
from glarp_dask.data.time.patterns import pattern_of
from glarp_dask.data.time.steps import ticks_on
from glarp_dask.models.core.fitted import ModelType, last_rows
from glarp_dask.models.core.forecasts import (
    ForecastOptions,
    Pairing,
    label_forecast,
)
from glarp_dask.models.core.registry import model_name
from glarp_dask.models.core.totals.fit import JointFit
from glarp_dask.models.core.totals.sums import known_members, labelled_with_paths, with_totals
from glarp_dask.models.core.update.changes import Changes
from glarp_dask.models.core.update.run import update
from glarp_dask.models.core.what_if import (
    ASSUMPTIONS,
    WhatIfOptions,
    label_effect,
    paired_paths,
    with_amounts,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAST_ROWS = "last_rows"
"""The group of a store that holds the end of the training data."""


class Fit(JointFit[ModelType]):
    """What `fit` and `load` return: a frozen record over an `xarray.Dataset`."""

    def predict(self, data: Any, quantiles: Sequence[float] = (), *, exceed: Any = ()) -> xr.Dataset:
        """Forecast each row of `data` from the rows before it; NaN where history is lacking.

        Gives `predicted_mean(time, series)`, `quantiles(quantile, time, series)` at the levels asked for,
        and `exceedance(level, time, series)`, the chance of passing each value in `exceed`. With a level
        for each series (a mapping, Series or table) it is `exceedance(time, series)`, beside `exceed_level`.

        A series for which `exceed` has no level gets NaN. `forecast_table` turns the result into a table;
        xarray's own `to_dataframe` has a row for each quantile as well, and so none if you asked for no
        quantiles.
        """
        wanted = ForecastOptions(horizon=1, quantiles=quantiles, exceed=exceed)
        wanted._require_series(self.status["series"].values)
        predictive, observed = self._predictive(data)
        return label_forecast(predictive, observed["time"].coords, self.status["series"].coords, wanted)

    def forecast(
        self, horizon: int, quantiles: Sequence[float] = (), history: Any = None, **options: Any
    ) -> xr.Dataset:
        """Forecast `horizon` steps past the training data, or past `history`, in the form of `predict`.

        `groups` adds totals as further series at the end, and `cumulative` sums over the horizon. Their bands
        come from joint paths, which `keep_paths` gives as `paths(path, time, series)`. Further options are
        `exceed`, and `paths` and `seed` for whatever is simulated.

        With `targets`, a forecast beyond one step needs all their sources among them.

        **Totals** are marked by the coordinate `is_total`. Groups may overlap, and a total can have a level
        in `exceed`. A total's mean is the sum of its members' means. A member without any forecast is left
        out, with a warning. `groups` alone does not change the forecasts of the series; with `cumulative` or
        `keep_paths`, their bands come from the joint paths too.

        For joint paths, the fit's one-step errors on its last rows (up to 1,000) are turned into normal
        scores. Each path draws its shocks as a random combination of those rows, so the shocks have the
        errors' correlations: between series, whether from a shared cause or from links within one step, and
        from one step to the next. The correlations are averages over those rows, so they do not follow the
        season.

        - In a `GLARP` the shocks enter the recursion, and so spread through the network.
        - In the other models, and in a GLARP with `prepare`, they order each cell's own forecast
          distribution. An error lasts as long as the growth of the band implies.
        - In an LDS of over 5,000 series they are those of the states, in closed form, as for `regions`.

        **A stored fit keeps those last rows of the data**, at most 2 MB of them. A fit of more series or of
        data on disk, or one in format version 1, reads its data again or takes a `history`. With under 20
        errors, the series are taken as independent, with a warning.
        """
        wanted = ForecastOptions(horizon=horizon, quantiles=quantiles, **options)
        series = self.status["series"]
        groups = further_series(series, self._dataset.attrs["data"], wanted.groups)
        wanted._require_series([*series.values, *(groups.names if groups else ())])
        predictive, times = self._predictive_ahead(wanted, history)
        remarks, step = predictive.remarks, self._dataset.attrs["data"].get("step")
        if pattern_of(step) and ticks_on(times, step) is not None:  # a few times do not show their calendar
            remarks = {**remarks, "step": step}
        if wanted.cumulative or wanted.keep_paths:
            predictive = self._joint(predictive, wanted, history)
            predictive = predictive.running() if wanted.cumulative else predictive
        forecast = labelled_with_paths(predictive, times, series.coords, wanted).assign_attrs(remarks)
        if groups is None:
            return forecast
        weights = known_members(
            groups, series.values, forecast["predicted_mean"].notnull().any("time").values
        )
        totals = self._summed(predictive, weights, wanted, history)
        return with_totals(forecast, labelled_with_paths(totals, times, {"series": groups.names}, wanted))

    def update(self, data: Any, *, inputs: Any = None, exposure: Any = None) -> Self:
        """A new fit to `data`, the whole record as it is now, at the settings that this fit was tuned to.

        Past values may be revised and series added; a series that `data` lack is left out. `inputs` and
        `exposure` replace the model's, if those end too soon. The result's `changes` say what is different.

        Data with another time step, an earlier end or under half the steps are refused. A new series gets its
        own penalty, orders or decay. Each model keeps what it tuned:

        - `GLARP` keeps each series' λ√n (each subject's too), the pooling, lags, seasons and products. It
          starts from the earlier shared weights or, for a plain network of the same series, from the earlier
          edges.
        - `LowRankGLARP` and `HiddenGLARP` keep the same, and the rank and its penalty, or the number of
          drivers. They start from the earlier atoms or drivers.
        - `LDS` keeps the number of states, the penalties and any held maps. For the same series it starts
          from the earlier maps and transitions.
        - `SparseGEV` keeps the penalty and the number of shocks. For the same series it starts from the
          earlier weights and scales.
        - `CopulaGranger` keeps the penalty, `ARIMA` each series' orders, `EventRate` each series' decay and
          baseline, and `FieldModel` the number of modes.
        - `Auto` keeps the members, their weights and the calibration, or the chosen network. It starts from
          the earlier members.
        - `GEV` and `TransferEntropy` tune nothing, so they are fitted again.
        """
        return update(self, data, {"inputs": inputs, "exposure": exposure})

    @property
    def changes(self) -> Changes | None:
        """What the `update` that made this fit changed. None for a fit that was tuned afresh."""
        return Changes.stored_in(self._dataset)

    def alarms(self, data: Any = None, fdr: float = 0.05, **options: Any) -> pd.DataFrame:
        """The cells of `data`, or of the training data, that are too high for their one-step forecast.

        A row has `time, series, observed, expected, p_value, q_value`, and about the share `fdr` of the rows
        at most are false. Further options are `side`, `last`, `local`, `follow`, `inputs` and `exposure`.

        The p-value is P(X ≥ x). Below 10⁻⁹ it is summed from the density, so large outbreaks keep their
        order. For measurements the q-values are Benjamini and Hochberg's. For counts they follow Heyse's
        rule, which charges each cell only the p-values that it can attain, so series that are nearly always 0
        cost the others little power. A series that cannot be tested is warned of.

        `fdr` applies to all the cells of one call, so if nothing is wrong, at most about one call in 20
        raises an alarm at 0.05.

        `follow` puts the forecast's median in place of each alarm and tests again, for up to that many more
        steps. It also follows a false alarm, so `fdr` holds only without it.

        `local` judges each cell given the others' errors at that step, through one factor in their normal
        scores. It misses an outbreak that is everywhere, and needs 20 rows of 5 series.
        """
        from glarp_dask.models.core.alarms.search import AlarmOptions, find_alarms  # scipy is slow to import

        wanted = AlarmOptions(fdr=fdr, **options)
        fit = self._with_inputs(wanted.inputs, wanted.exposure)
        return find_alarms(fit._predictive, self._original_data(data), wanted)

    def what_if(self, add: Any, horizon: int, history: Any = None, **options: Any) -> xr.Dataset:
        """What follows if the amounts `add`, {series: amount}, are added to the last step.

        Gives the mean `effect(time, series)`, its `quantiles` over pairs of paths on the same random numbers,
        and the means `baseline` and `scenario`. `attrs["assumptions"]` says what this rests on. `inputs` are
        other future inputs. Further options are `baseline_inputs`, `exposure`, `quantiles`, `groups`,
        `cumulative`, `paths` and `seed`.

        `add` may be a table with the columns `series` and `amount`. `inputs` gives other future inputs as the
        scenario, with or without amounts. They are compared with the model's own, or with `baseline_inputs`.
        A stored fit needs no `history`, unless its data were too large for their last rows to be stored and
        can no longer be read.

        **What it assumes.** The effect is what the fitted model implies, and no experiment:

        - The fitted links are causal, and nothing unrecorded drives both ends of one.
        - The links stay as they are after the change. An amount far beyond the training data is an
          extrapolation.
        - The weights are taken as known. Bands hold only the chance in the steps to come, so a linear
          Gaussian model's have no width. A penalty shrinks weights, and so effects.
        - Both futures draw each cell at the same quantile. The bands depend on that pairing; the mean does
          not.
        - Other series keep their last values, even where there are links within one step.

        **How a change travels** depends on the model:

        - In a GLARP it goes along the edges, one lag at a time. A series out of reach has an effect of
          exactly 0. In a pooled fit the shared weights on the total reach every series; `pool=False` leaves
          the edges alone.
        - With hidden drivers it does the same. The amount is not taken as evidence of the drivers.
        - In ARIMA and event rates it stays within the series itself.
        - In the LDS, the field model and Sparse-GEV, the changed value is read as an observation of the
          hidden states. Only a part of it is believed, and series that share those states move too.
        - In the copula and transfer entropy it goes along the edges. Bands compare equal quantiles of the two
          forecasts.
        - In `Auto`, each pair of paths follows one member, in proportion to the weights, so the bands include
          their disagreement.
        - `GEV` refuses, since its steps are independent.
        """
        wanted = WhatIfOptions(add=add, horizon=horizon, **options)
        series, given = self.status["series"], None if history is None else self._conform(history)
        groups = further_series(series, self._dataset.attrs["data"], wanted.groups)
        before = self._with_inputs(wanted.baseline_inputs, wanted.exposure)
        after = before if wanted.inputs is None else self._with_inputs(wanted.inputs, wanted.exposure)
        past = self._end_of_training() if given is None and wanted.add else given
        past = None if past is None else past.astype(float)  # both forecasts must round alike
        paired = wanted._paired(Pairing(given))
        baseline, times = before._predictive_ahead(paired, past)
        if past is not None:
            past = with_amounts(past, wanted.add, partial(self._possible, counts=baseline.discrete))
        scenario, _ = after._predictive_ahead(paired, past)
        pair = (paired_paths(each, paired, self._dataset.sizes["series"]) for each in (baseline, scenario))
        effect = label_effect(next(pair), next(pair), times, series, groups, wanted)
        return effect.assign_attrs(scenario.remarks, assumptions=self._assumptions)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a zarr store that `load` and plain xarray open. It appears whole or not at all."""
        from glarp_dask.data.store.datasets import write_store

        check_output(path, Writes(store="fit"), files_read(self._dataset.attrs["data"].get("source")))
        plain, tables = self.model._record()
        # As text, since JSON proper has no infinity.
        record = {
            "model": model_name(self.model),
            "options": json.dumps(plain),
            "option_tables": list(tables),
        }
        if self._training is not None and "source" in self._training.attrs:
            record["fingerprint"] = fingerprint(self._training)
        groups = {f"option_{name}": table.to_dataset(name="table") for name, table in tables.items()}
        if (rows := self._last_rows) is not None:
            groups[LAST_ROWS] = rows.to_dataset(name="values")
        write_store(self._dataset.assign_attrs(record), path, kind="fit", groups=groups)

    def plot(self, data: Any = None, **options: Any) -> dict[str, "Figure"]:
        """The figures of the fit's report, by name. A notebook shows them all.

        `series` names those whose forecasts and lag curves are drawn. The arguments are those of `figures`.
        """
        # By name, since reports stand on the models and take long to import.
        figures: Callable[..., dict[str, Figure]] = resolve_name("glarp_dask:figures")
        return figures(self, data, **options)

    def __repr__(self) -> str:
        facts = self._summary()
        width = max(map(len, facts))
        lines = (f"  {name:<{width}}  {value}" for name, value in facts.items())
        return "\n".join([f"{type(self.model).__name__} fit", *lines])

    def _repr_html_(self) -> str:
        """The summary and warnings, for notebooks."""
        facts = [*self._summary().items(), *(("warning", warning) for warning in self.warnings)]
        rows = (
            f"<tr><th>{escape(name)}</th><td style='text-align:left'>{escape(value)}</td></tr>"
            for name, value in facts
        )
        title = f"<caption>{type(self.model).__name__} fit</caption>"
        return f"<table class='tex2jax_ignore mathjax_ignore'>{title}{''.join(rows)}</table>"

    @property
    def _assumptions(self) -> str:
        """What a what-if rests on."""
        return ASSUMPTIONS

    def _with_inputs(self, inputs: Any, exposure: Any) -> Self:
        """The same fit under other outside inputs or another exposure, if any is given."""
        for name, table in {"inputs": inputs, "exposure": exposure}.items():
            if table is not None:
                raise InputError(f"This model was fitted without `{name}`. Leave it out.")
        return self

    def _possible(self, row: Array, *, counts: bool) -> Array:
        """(series): whether the model can take each value of a row, in the data's units."""
        first = next((step for step in self.model.prepare if not step.startswith("fill")), "")
        return row >= 0 if counts else row > {"log": 0, "log1p": -1}.get(first, -np.inf)

    def _end_of_training(self) -> xr.DataArray:
        if not self._dataset.attrs["n_steps"]:
            raise InputError("This fit was built from coefficients, so it has no past. Give `history`.")
        if (rows := self._last_rows) is not None:
            return self._conform(rows)
        try:
            return last_rows(self._original_data())
        except InputError as error:
            raise InputError(
                "This fit does not hold the end of its training data, and cannot read them again. Give them "
                "as `history` (--history)."
            ) from error

    def _summary(self) -> dict[str, str]:
        return self._facts() | (changes.facts() if (changes := self.changes) else {})

    def _facts(self) -> dict[str, str]:
        """The lines of the summary. Subclasses add their own."""
        counts = Counter(self.status.values.tolist()).most_common()
        steps = self._dataset.attrs["n_steps"]
        return {
            "data": f"{self._dataset.sizes['series']:,} series" + (f", {steps:,} steps" if steps else ""),
            "status": ", ".join(f"{count:,} {status}" for status, count in counts),
        } | ({"prepared by": ", ".join(self.model.prepare)} if self._preparation else {})


def counted(count: int, noun: str) -> str:
    """`1 lag`, `2 lags`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
