"""The inputs u_t of an LDS: the data's own regressors, and the columns of the option `inputs`."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.regressors import regressor_coords, regressors_of, with_regressors
from glarp_dask.data.series import segment_slices
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.inputs.values import aligned_to, future_clock, input_values, require_known
from glarp_dask.models.lds.baselines import across_runs


def settled_table(table: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """Rows that merely count the frames get the frames' times, so that a slice of the data finds its own."""
    times = data.indexes["time"]
    if "row" not in table.coords and "clock" not in table.attrs and len(table) == len(times):
        table = table.assign_coords(row=times.rename("row"))
    return aligned_to(table, data)


def with_table(data: xr.DataArray, table: xr.DataArray | None) -> xr.DataArray:
    """Training data whose regressors include the columns of `table`."""
    inputs = regressors_of(data)
    if table is not None:
        columns = _columns(table, data.indexes["time"], data)
        if len(twice := columns.columns.intersection(inputs.columns)):
            raise InputError(f"`inputs` and 'events' both have {name_some(twice)}. Rename it in one of them.")
        inputs = inputs.join(columns)
    if not inputs.shape[1]:
        return data
    if unknown := int(inputs.isna().any(axis=1).sum()):
        warn(
            f"`inputs` lacks values at {unknown:,} of the {len(inputs):,} steps. There they count as their "
            "mean in the run, and tests leave those steps out."
        )
    varies = np.any([inputs.iloc[run].nunique() > 1 for run in segment_slices(data)], axis=0)
    if not varies.all():
        warn(
            f"The inputs {name_some(inputs.columns[~varies])} never change within a run. Each run loses its "
            "mean, so they can have no effect."
        )
    return with_regressors(data, inputs)


def input_levels(inputs: Array, runs: list[slice], seen: Array) -> Array:
    """(run, input): the means over the frames that the data are centred on. Zero where there is none."""
    return np.nan_to_num([across_runs(inputs[run][seen[run]])[0] for run in runs])


def centred_inputs(inputs: Array, runs: list[slice], levels: Array) -> Array:
    """(time, input) as they enter the dynamics: less the run's level, and zero where they are unknown."""
    result = np.zeros(inputs.shape)
    for run, level in zip(runs, levels, strict=True):
        own = inputs[run] - level
        # What rounding leaves of a constant must not be fitted.
        result[run] = np.where(np.abs(own) > 1e-12 * np.abs(level), own, 0)
    return result


def stored_inputs(dataset: xr.Dataset, data: xr.DataArray, runs: list[slice]) -> xr.Dataset:
    """`dataset` with the regressors of `data` as variables, in place of any coordinates."""
    dataset = dataset.drop_vars(regressor_coords(dataset))
    if "input_coef" not in dataset:
        return dataset
    inputs = regressors_of(data)
    return dataset.assign(
        input_values=(("time", "input"), inputs.to_numpy()),
        input_level=(("run", "input"), input_levels(inputs.to_numpy(), runs, dataset["observed"].values)),
    ).assign_coords(input=inputs.columns.to_numpy(object))


def fitted_inputs(stored: xr.Dataset) -> Array:
    """The centred inputs of the training frames. There are no columns if the fit has none."""
    if "input_values" not in stored:
        return np.zeros((stored.sizes["time"], 0))
    runs = segment_slices(stored["states"])
    return centred_inputs(stored["input_values"].values, runs, stored["input_level"].values)


@dataclass(frozen=True)
class LaterInputs:
    """Finds a fit's inputs (time, input) for other frames, in the table `given` or else the `fitted` one."""

    stored: xr.Dataset
    fitted: xr.DataArray | None = None
    given: xr.DataArray | None = None

    @property
    def names(self) -> pd.Index:
        return self.stored.indexes.get("input", pd.Index([]))

    def of(self, data: xr.DataArray) -> Array:
        found = self._events(data)
        if (table := self.fitted if self.given is None else self.given) is not None:
            found.update(_columns(table, data.indexes["time"], data))
        if len(lacking := found.columns[found.isna().all()]):
            raise InputError(
                f"The fit has the inputs {name_some(lacking)}, which are unknown for these data. Read them "
                "with 'events' (--events), or give `inputs`."
            )
        return found.to_numpy()

    def of_history(self, history: xr.DataArray) -> Array:
        """The observed series pin the last state down, so a forecast can do without its inputs."""
        found = self._events(history)
        dated = self.given is not None and ("row" in self.given.coords or "clock" in self.given.attrs)
        for table in (self.fitted, self.given if dated else None):
            if table is not None:
                with suppress(InputError):
                    found.update(_columns(table, history.indexes["time"], history))
        return found.to_numpy()

    def ahead(self, future: Future) -> Array:
        """NaN for the regressors of events, unless they are given."""
        found = pd.DataFrame(np.nan, range(len(future.times)), self.names)
        if (table := self.fitted if self.given is None else self.given) is not None:
            columns = _columns(table, future.times, future_clock(self.stored, future))
            require_known(columns.to_numpy().T, future.times)
            found.update(columns)
        if len(unknown := found.columns[found.isna().all()]):
            warn(
                f"The coming events {name_some(unknown)} are unknown, so the forecast holds them at their "
                "mean in the run."
            )
        return found.to_numpy()

    def _events(self, data: xr.DataArray) -> pd.DataFrame:
        """Runs that were read with events, but have no trial of some kind, have zeros for it."""
        own = regressors_of(data)
        if not (len(self.names) and own.shape[1]):
            return own.reindex(columns=self.names)
        if len(unseen := own.columns.difference(self.names)):
            warn(f"The fit has not seen the events {name_some(unseen)}, so they are given no effect.")
        tabled = [] if self.fitted is None else list(map(str, self.fitted["column"].values))
        absent = self.names.difference([*own, *tabled])
        return own.assign(**dict.fromkeys(absent, 0.0)).reindex(columns=self.names)


def _columns(table: xr.DataArray, times: pd.Index, clock: xr.DataArray) -> pd.DataFrame:
    values = input_values(table, times, clock)
    return pd.DataFrame({name: values[name] for name in map(str, table["column"].values)})
