"""What every fit stands on: its record, its data, and the distributions behind its forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.files import names_store
from glarp_dask._version import __version__
from glarp_dask.data.fingerprints import OF_FILES, by_content
from glarp_dask.data.prepare.preparation import Preparation, known_horizon, takes_logarithms
from glarp_dask.data.prepare.units import independent_paths
from glarp_dask.data.series import as_series, fingerprint, on_step
from glarp_dask.data.time.clock import decode_time, encode_time, future_times
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.forecasts import (
    ForecastOptions,
    Future,
    PairedOptions,
    Pairing,
)
from glarp_dask.models.core.value_range import in_range

_LAST_CELLS, _FEWEST_LAST_ROWS, _MOST_LAST_ROWS = 2**18, 50, 1000


class FittedModel(Protocol):
    """What every fit needs of its model."""

    @property
    def prepare(self) -> Sequence[str]: ...

    def _record(self) -> tuple[dict[str, Any], dict[str, xr.DataArray]]: ...


ModelType = TypeVar("ModelType", bound=FittedModel, covariant=True)


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(Generic[ModelType]):
    """A subclass implements `_one_step` and `_ahead`, on prepared data."""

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
        return self._in_range(self._matched(self._on_own_step(as_series(data))))

    def _on_own_step(self, series: xr.DataArray) -> xr.DataArray:
        """The data on the fit's calendar, which a few rows cannot show and a longer record may outgrow."""
        return on_step(series, self._dataset.attrs["data"].get("step", series.attrs["step"]))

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
                return self._on_own_step(read(source["paths"], **source["options"]))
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

    @property
    def _last_rows(self) -> xr.DataArray | None:
        """The end of the training data, where it is small enough to be stored with the fit."""
        if (data := self._training) is None:
            return self._stored_rows
        return last_rows(data) if is_worth_storing(data) else None


def text_variable(texts: Any) -> xr.Variable:
    """A string for each series, without the slow detour through pandas that xarray takes for objects."""
    return xr.Variable("series", np.asarray(texts, object), fastpath=True)


def last_rows(data: xr.DataArray) -> xr.DataArray:
    """The end of the data, on whose errors shocks are modelled."""
    return data[-int(np.clip(_LAST_CELLS // data.shape[1], _FEWEST_LAST_ROWS, _MOST_LAST_ROWS)) :]


def is_worth_storing(data: xr.DataArray) -> bool:
    """Whether their `last_rows` are at hand, and take no more than 2 MB."""
    return data.chunks is None and data.shape[1] * _FEWEST_LAST_ROWS <= _LAST_CELLS
