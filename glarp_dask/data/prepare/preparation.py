"""A chain of steps: learnt from the training data, stored with the fit, applied and undone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AfterValidator, BeforeValidator

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import Calendar, RowPositions
from glarp_dask.data.prepare.operations import Fill, Filter, Log, Operation, Seasonal, Trend, parse
from glarp_dask.data.prepare.units import Change, restored
from glarp_dask.engine.blocks import SeriesBlock, by_series, series_blocks, series_slices
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.predictive import Predictive, Simulated


def _listed(given: Any) -> Any:
    return [word.strip() for word in given.split(",") if word] if isinstance(given, str) else given


def _checked(steps: tuple[str, ...]) -> tuple[str, ...]:
    for step in steps:
        parse(step)
    return steps


if TYPE_CHECKING:  # what a caller may give, which is more than what is kept
    Steps = Sequence[str]
else:
    Steps = Annotated[tuple[str, ...], BeforeValidator(_listed), AfterValidator(_checked)]

_LONGEST_QUIET_FILL, _LARGEST_QUIET_SHARE = 10, 0.1  # steps, and the share of all rows


def takes_logarithms(steps: Sequence[str]) -> bool:
    """Whether the first step is a logarithm, which brings values of any size into range."""
    return bool(steps) and isinstance(parse(steps[0]), Log)


def rows_lost(steps: Sequence[str]) -> int:
    """How many rows at the start of each segment have no value after differences and trailing means."""
    return sum(operation.memory for operation in map(parse, steps) if isinstance(operation, Filter))


def known_horizon(steps: Sequence[str]) -> float:
    """How far ahead the steps can be undone without knowing the values in between."""
    return min((parse(step).shortest_lag for step in steps), default=np.inf)


@dataclass(frozen=True)
class Preparation:
    """`state` (term, series) holds, step by step, what was learnt and then the last inputs of the step."""

    steps: tuple[str, ...]
    state: Array
    calendar: Calendar

    @classmethod
    def learn(cls, steps: Sequence[str], data: xr.DataArray) -> Self:
        return cls(tuple(steps), np.empty(0), Calendar.of(data))._through(data, learning=True)

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> Self | None:
        if (record := dataset.attrs.get("preparation")) is None:
            return None
        state = np.empty((0, dataset.sizes["series"]))
        if "preparation" in dataset:
            state = dataset["preparation"].values.T
        return cls(tuple(record["steps"]), state, Calendar(**record["calendar"]))

    def store(self, dataset: xr.Dataset) -> xr.Dataset:
        terms = [
            f"{number}.{text}[{term}]"
            for number, (text, (operation, _, _)) in enumerate(zip(self.steps, self._parts(), strict=True), 1)
            for term in range(-operation.memory, operation.n_learnt)
        ]
        if terms:
            table = (("series", "preparation_term"), self.state.T)
            dataset = dataset.assign(preparation=table).assign_coords(preparation_term=terms)
        return dataset.assign_attrs(
            preparation={"steps": list(self.steps), "calendar": self.calendar._asdict()}
        )

    def after(self, history: xr.DataArray) -> Self:
        """With the same learnt values, ready to undo the forecasts that follow `history`."""
        return self._through(history, learning=False)

    def of_series(self, columns: Array | slice) -> Self:
        return replace(self, state=self.state[:, columns])

    def apply(self, data: xr.DataArray) -> xr.DataArray:
        """The prepared data: lazy if `data` is."""
        rows, slices = self._rows(data), series_slices(data.shape)
        dtype = np.float32 if data.dtype == np.float32 else float
        if data.chunks is None:
            prepared = np.empty(data.shape, dtype)
            for columns in slices:
                prepared[:, columns] = self.of_series(columns)._prepared(data.values[:, columns], rows, dtype)
            return data.copy(data=prepared)
        values = by_series(data.data)
        parts = [
            values[:, columns]
            .rechunk(-1)
            .map_blocks(self.of_series(columns)._prepared, rows, dtype, meta=np.empty((0, 0), dtype))
            for columns in slices
        ]
        return data.copy(data=np.concatenate(parts, axis=1))

    def undo(self, predictive: Predictive, data: xr.DataArray) -> Predictive:
        """Forecasts of each prepared row of `data`, as forecasts of the row itself."""
        values, rows, changes = np.asarray(data, float), self._rows(data), []
        lost = np.zeros(values.shape[1], bool)
        for operation, learnt, _ in self._parts():
            if (change := operation.change(values, learnt, rows)) is not None:
                changes.append(change)
            values = _applied(operation, values, learnt, rows, lost)
        _warn_of(data.indexes["series"][lost])
        return restored(predictive, changes)

    def undo_ahead(self, predictive: Predictive, horizon: int, labels: pd.Index) -> Predictive:
        """The same for the steps that follow. Beyond `known_horizon`, `predictive` must be `Simulated`."""
        rows = self.calendar.following(horizon)
        paths = predictive.paths if isinstance(predictive, Simulated) else np.zeros((horizon, len(labels)))
        changes: list[Change] = []
        for operation, learnt, recent in reversed(list(self._parts())):
            if (change := operation.change_ahead(paths, learnt, recent, rows)) is not None:
                changes.insert(0, change)
                paths = change.back(paths)
        if (lacking := np.isnan(self.state).any(axis=0)).any():
            warn(
                f"Some of the last values of {name_some(labels[lacking])} are missing, so differences cannot "
                "be added back and forecasts are missing too. Begin 'prepare' with fill."
            )
        return restored(predictive, changes)

    def _parts(self) -> Iterator[tuple[Operation, Array, Array]]:
        """Each step, with what it learnt and its last inputs."""
        start = 0
        for operation in map(parse, self.steps):
            middle = start + operation.n_learnt
            yield operation, self.state[start:middle], self.state[middle : middle + operation.memory]
            start = middle + operation.memory

    def _prepared(self, values: Array, rows: RowPositions, dtype: Any) -> Array:
        values, lost = values.astype(float), np.zeros(values.shape[1], bool)
        for operation, learnt, _ in self._parts():
            values = _applied(operation, values, learnt, rows, lost)
        return values.astype(dtype, copy=False)

    def _through(self, data: xr.DataArray, *, learning: bool) -> Self:
        rows = self._rows(data)
        own = [self if learning else self.of_series(columns) for columns in series_slices(data.shape)]
        blocks = list(zip(series_blocks(data.data), own, strict=True))
        found = map_blocks(_state_of, blocks, rows, learning, label="Preparing")
        states, lost, stale = zip(*found, strict=True)
        if len(flat := data.indexes["series"][np.concatenate(stale)]):
            warn(
                f"'fill' repeats old values of {name_some(flat)} through long gaps, so their bands will be "
                "too narrow. Leave it out, as the models handle gaps, or limit it, as in fill:3."
            )
        _warn_of(data.indexes["series"][np.concatenate(lost)])
        return replace(
            self, state=np.hstack(states), calendar=self.calendar._replace(last_tick=int(rows.tick[-1]))
        )

    def _rows(self, data: xr.DataArray) -> RowPositions:
        timed = any(isinstance(parse(step), Trend | Seasonal) for step in self.steps)
        return self.calendar.rows(data, timed=timed)


def _applied(operation: Operation, values: Array, learnt: Array, rows: RowPositions, lost: Array) -> Array:
    """Values without a logarithm become missing, and their series are marked in `lost`."""
    values = operation.apply(values, learnt, rows)
    if (undefined := np.isneginf(values)).any():
        lost |= undefined.any(axis=0)
        return np.where(undefined, np.nan, values)
    return values


def _state_of(
    task: tuple[SeriesBlock, Preparation], rows: RowPositions, learning: bool
) -> tuple[Array, Array, Array]:
    """The state, the series with values that have no logarithm, and those with a long gap filled."""
    block, preparation = task
    values, state = block.load(float), []
    lost, stale = np.zeros((2, values.shape[1]), bool)
    long_gap = max(_LONGEST_QUIET_FILL, _LARGEST_QUIET_SHARE * len(values))
    for operation, learnt, _ in preparation._parts():
        if isinstance(operation, Fill) and operation.limit > long_gap:
            left, left_by_short = (fill.apply(values, learnt, rows) for fill in (operation, Fill(long_gap)))
            stale |= (np.isnan(left_by_short) & ~np.isnan(left)).any(axis=0)
        learnt = operation.learn(values, rows) if learning else learnt
        state += [learnt, operation.remember(values, rows)]
        values = _applied(operation, values, learnt, rows, lost)
    return np.vstack(state), lost, stale


def _warn_of(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"Some values of {name_some(labels)} have no logarithm, and count as missing. For zeros, "
            "prepare with log1p; and take logarithms before differences."
        )
