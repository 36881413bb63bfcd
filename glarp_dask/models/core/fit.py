"""A fit: a frozen record over an `xarray.Dataset`, and all that every model's result can do."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from html import escape
from os import PathLike
from typing import Any, Generic, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.files import names_store
from glarp_dask._core.types import Array
from glarp_dask._version import __version__
from glarp_dask.data.fingerprints import OF_FILES, by_content
from glarp_dask.data.groups import further_series
from glarp_dask.data.prepare.preparation import Preparation, known_horizon, takes_logarithms
from glarp_dask.data.prepare.units import independent_paths
from glarp_dask.data.series import as_series, fingerprint
from glarp_dask.data.time.clock import decode_time, encode_time, future_times
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.forecasts import (
    ForecastOptions,
    Future,
    PairedOptions,
    Pairing,
    in_pieces,
    label_forecast,
)
from glarp_dask.models.core.registry import model_name
from glarp_dask.models.core.totals.coupling import coupled_steps
from glarp_dask.models.core.totals.shocks import Shocks, is_worth_storing, last_rows
from glarp_dask.models.core.totals.sums import Sampled, known_members, labelled_with_paths, with_totals
from glarp_dask.models.core.update.changes import Changes
from glarp_dask.models.core.value_range import in_range
from glarp_dask.models.core.what_if import (
    ASSUMPTIONS,
    WhatIfOptions,
    label_effect,
    paired_paths,
    with_amounts,
)

LAST_ROWS = "last_rows"
"""The group of a store that holds the end of the training data."""


class FittedModel(Protocol):
    """What every fit needs of its model."""

    @property
    def prepare(self) -> Sequence[str]: ...

    def _record(self) -> tuple[dict[str, Any], dict[str, xr.DataArray]]: ...


ModelType = TypeVar("ModelType", bound=FittedModel, covariant=True)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Generic[ModelType]):
    """What `fit` and `load` return. A subclass implements `_one_step` and `_ahead`, on prepared data."""

    model: ModelType
    """The model, with the options that it was given."""
    _dataset: xr.Dataset
    _training: xr.DataArray | None = field(default=None)
    _stored_rows: xr.DataArray | None = field(default=None, kw_only=True)
    """The `_last_rows` that came with a stored fit."""

    @property
    def status(self) -> xr.DataArray:
        """(series): "converged", or why not."""
        return self._dataset["status"]

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that was warned of while reading and fitting."""
        return tuple(self._dataset.attrs["warnings"])

    def predict(self, data: Any, quantiles: Sequence[float] = (), *, exceed: Any = ()) -> xr.Dataset:
        """Forecast each row of `data` from the rows before it; NaN where history is lacking.

        Gives `predicted_mean(time, series)`, `quantiles(quantile, time, series)` at the levels asked for,
        and `exceedance(level, time, series)`, the chance of passing each value in `exceed`. With a level
        for each series (a mapping, Series or table) it is `exceedance(time, series)`, beside `exceed_level`.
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
        """
        wanted = ForecastOptions(horizon=horizon, quantiles=quantiles, **options)
        series = self.status["series"]
        groups = (
            None
            if wanted.groups is None
            else further_series(series, self._dataset.attrs["data"], wanted.groups)
        )
        wanted._require_series([*series.values, *(groups.names if groups else ())])
        predictive, times = self._predictive_ahead(wanted, history)
        remarks = predictive.remarks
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
        """
        from glarp_dask.models.core.update.run import update

        return update(self, data, {"inputs": inputs, "exposure": exposure})

    @property
    def changes(self) -> Changes | None:
        """What the `update` that made this fit changed. None for a fit that was tuned afresh."""
        return Changes.stored_in(self._dataset)

    def alarms(self, data: Any = None, fdr: float = 0.05, **options: Any) -> pd.DataFrame:
        """The cells of `data`, or of the training data, that are too high for their one-step forecast.

        A row has `time, series, observed, expected, p_value, q_value`, and about the share `fdr` of the rows
        at most are false. Further options are `side`, `last`, `local`, `follow`, `inputs` and `exposure`.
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
        """
        wanted = WhatIfOptions(add=add, horizon=horizon, **options)
        series, given = self.status["series"], None if history is None else self._conform(history)
        groups = (
            None
            if wanted.groups is None
            else further_series(series, self._dataset.attrs["data"], wanted.groups)
        )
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

    def _one_step(self, data: xr.DataArray) -> Predictive:
        """Each row of `data` given the rows before it, for the series of `status`."""
        raise NotImplementedError

    def _ahead(self, future: Future) -> Predictive:
        """The steps at `future.times`, for the series of `status`."""
        raise NotImplementedError

    def _paths_ahead(self, future: Future) -> Simulated:
        """`_ahead` as joint paths, along which differences can be added up."""
        predictive = self._ahead(future)
        if isinstance(predictive, Simulated):
            return predictive
        warn(
            f"{type(self.model).__name__} forecasts each step alone, so the bands take the errors of the "
            "differenced or smoothed steps as independent."
        )
        return independent_paths(predictive, future.paths, future.seed)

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

    def _summed(
        self, marginal: Predictive, weights: Any, options: ForecastOptions, history: Any
    ) -> Predictive:
        """The sums that the sparse `weights` (group, series) make of the forecast `marginal`."""
        joint = marginal if isinstance(marginal, Sampled) else self._joint(marginal, options, history)
        return joint.summed(weights)

    def _joint(
        self, marginal: Predictive, options: ForecastOptions, history: Any, shocks: Shocks | None = None
    ) -> Sampled:
        """Paths of the forecast `marginal` on which the series share shocks as they lately did."""
        future = self._future(options, history)._replace(shocks=shocks or self._shocks(history))
        future.require_room_for_paths(self.status.size)
        mean = np.concatenate([piece.mean() for _, piece in in_pieces(marginal)], axis=-1)
        paths = self._joint_paths(marginal, future)
        paths[:, np.isnan(mean)] = np.nan
        return Sampled(paths, mean, marginal.discrete)

    def _joint_paths(self, marginal: Predictive, future: Future) -> Array:
        """(path, time, series) in the data's units. A model that can, feeds the shocks into its recursion."""
        return coupled_steps(marginal, future.shocks, future.paths, future.seed)

    def _shocks(self, history: Any = None) -> Shocks:
        """From the one-step errors on the end of the training data, or of a `history` that is longer."""
        rows = self._last_rows
        with collect_warnings(quiet=True), suppress(InputError):
            if history is not None or rows is None:
                given = last_rows(self._original_data(history))
                rows = given.compute() if rows is None or len(given) > len(rows) else rows
        with collect_warnings(quiet=True), suppress(InputError):
            if rows is not None and len((shocks := Shocks.of(*self._predictive(rows))).scores):
                return shocks
        return Shocks.unknown(self.status.size)

    @property
    def _last_rows(self) -> xr.DataArray | None:
        """The end of the training data, where it is small enough to be stored with the fit."""
        if (data := self._training) is None:
            return self._stored_rows
        return last_rows(data) if is_worth_storing(data) else None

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

    @classmethod
    def _of(
        cls, model: FittedModel, dataset: xr.Dataset, data: xr.DataArray, notes: Sequence[str] = ()
    ) -> Self:
        """Label a model's estimates with the series, clock and origin of the data that they came from."""
        about = {
            "data": dict(data.attrs),
            "n_steps": data.sizes["time"],
            "last_time": encode_time(data.indexes["time"][-1]),
            "warnings": list(dict.fromkeys([*data.attrs.get("notes", ()), *notes])),
            "glarp_version": __version__,
        }
        if "segment_time" in data.coords and data["segment_time"].dtype.kind in "iuf":
            about["last_segment_time"] = encode_time(data["segment_time"].values[-1])
        # A label of all the data, such as their one subject, may be a dimension of the fit.
        taken = [name for name in dataset.dims if name in data.coords and not data[name].ndim]
        labelled = dataset.assign(status=text_variable(dataset["status"].values)).assign_coords(
            data["series"].drop_vars(taken).coords
        )
        return cls(cast(ModelType, model), labelled.assign_attrs(about | dataset.attrs), data)

    def _predictive(self, data: Any) -> tuple[Predictive, xr.DataArray]:
        """The distributions behind `predict`, and the observations that they are forecasts of."""
        series = self._conform(data)
        observed = series.sel(series=self.status["series"].values)
        predictive = self._one_step(self._prepared(series))
        if preparation := self._preparation:
            predictive = preparation.of_series(self._forecast_columns).undo(predictive, observed)
        return predictive, observed

    def _predictive_ahead(self, options: ForecastOptions, history: Any = None) -> tuple[Predictive, pd.Index]:
        """The distributions behind `forecast`, and their times."""
        future = self._future(options, history)
        times, history = future.times, future.history
        if (preparation := self._preparation) is None:
            return self._ahead(future), times
        if history is not None:
            preparation = preparation.after(history)
            future = future._replace(history=preparation.apply(history))
        ahead = self._paths_ahead if options.horizon > known_horizon(preparation.steps) else self._ahead
        preparation = preparation.of_series(self._forecast_columns)
        return preparation.undo_ahead(ahead(future), options.horizon, self.status.indexes["series"]), times

    def _future(self, options: ForecastOptions, history: Any) -> Future:
        if history is None:
            last, clock = decode_time(self._dataset.attrs["last_time"]), self._dataset.attrs["data"]
        else:
            history = self._conform(history)
            last = history.indexes["time"][-1]
            clock = history.attrs if history.sizes["time"] > 1 else self._dataset.attrs["data"]
        times = future_times(last, clock["step"], options.horizon)
        pairing = options.pairing if isinstance(options, PairedOptions) else None
        if pairing and pairing.unchanged is not None:
            pairing = Pairing(self._prepared(pairing.unchanged))
        paths = options._paths(self._dataset.sizes["series"])
        return Future(times, history, paths, options.seed, pairing=pairing)

    @property
    def _preparation(self) -> Preparation | None:
        return Preparation.stored_in(self._dataset)

    @property
    def _forecast_columns(self) -> Any:
        return self._dataset.indexes["series"].get_indexer(self.status.indexes["series"])

    def _prepared(self, series: xr.DataArray) -> xr.DataArray:
        """Data from `_conform` as the model sees them."""
        preparation = self._preparation
        return preparation.apply(series) if preparation else series

    def _conform(self, data: Any) -> xr.DataArray:
        """New data with the fit's series in the fit's order. Unlabelled columns are taken by position."""
        return self._in_range(self._matched(as_series(data)))

    def _in_range(self, series: xr.DataArray) -> xr.DataArray:
        return in_range(series, any_size=takes_logarithms(self.model.prepare), training=False)

    def _matched(self, series: xr.DataArray) -> xr.DataArray:
        ours, theirs = self._dataset.indexes["series"], series.indexes["series"]
        if ours.equals(theirs):
            return series
        order = theirs.astype(str).get_indexer(ours.astype(str))
        if (order < 0).any():
            if not theirs.equals(pd.RangeIndex(len(ours))):
                raise InputError(
                    f"The data lack the series {name_some(ours[order < 0])}; they have {name_some(theirs)}. "
                    f"Give all {len(ours):,} series that the model was fitted to, with NaN for absent ones."
                )
            order = np.arange(len(ours))
        return series.isel(series=order).assign_coords(series=ours)

    def _reading_options(self, path: str) -> dict[str, Any]:
        """How to read another file like the training data. A store holds data that were read already."""
        source = self._dataset.attrs["data"].get("source", {})
        return {} if names_store(path) else source.get("options", {})

    def _training_data(self, data: Any = None) -> xr.DataArray:
        """`_original_data` as the model sees them."""
        return self._prepared(self._original_data(data))

    def _original_data(self, data: Any = None) -> xr.DataArray:
        """`data` if given, else the data of this fit: at hand, or read again from where they came from."""
        if data is not None:
            return self._conform(data)
        with collect_warnings(quiet=True):  # the fit has warned already
            return self._in_range(self._read_again() if self._training is None else self._training)

    def _read_again(self) -> xr.DataArray:
        advice = "Give them as `data` (--data)."
        source = self._dataset.attrs["data"].get("source")
        if not source:
            raise InputError(f"This needs the training data, which did not come from a file. {advice}")
        from glarp_dask.data.read import read

        def read_source() -> xr.DataArray:
            try:
                return read(source["paths"], **source["options"])
            except InputError as error:
                raise InputError(
                    f"This needs the training data, which cannot be read: {error} {advice}"
                ) from error

        found, fitted = read_source(), self._dataset.attrs.get("fingerprint", "")
        if (known := fingerprint(found)) == fitted:
            return found
        if known.startswith(OF_FILES) and not fitted.startswith(OF_FILES):
            # The cohort was in memory for this fit, or an earlier release read it, with other rounding.
            with by_content():
                if fingerprint(found) == fitted or fingerprint(found := read_source()) == fitted:
                    return found
        how = ", or the files have been written anew" * known.startswith(OF_FILES)
        raise InputError(
            f"This needs the training data, but what is now in {name_some(source['paths'])} differs "
            f"from what was fitted{how}. {advice}"
        )


def text_variable(texts: Any) -> xr.Variable:
    """A string for each series, without the slow detour through pandas that xarray takes for objects."""
    return xr.Variable("series", np.asarray(texts, object), fastpath=True)


def counted(count: int, noun: str) -> str:
    """`1 lag`, `2 lags`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
