"""The notes on doubtful series, and the reading options that mend them."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.cumulative import amounts
from glarp_dask.data.readers.events.panels import PROBABLY_ZEROS
from glarp_dask.data.readers.images.geometry import geometry_kind
from glarp_dask.data.readers.options import TableOptions, listed
from glarp_dask.data.readers.suspicious_values import likely_codes, series_by_code, without_codes
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.evaluate.describe_text import flag
from glarp_dask.evaluate.doubts.running_totals import NOT_RISING, TOTAL, rising_kinds, step_length
from glarp_dask.evaluate.doubts.sums import names_to_drop, totals_of_others

_MOST_CELLS_SUMMED = 20_000_000
_MOST_DROPS = 20


@dataclass
class Doubts:
    data: xr.DataArray
    """As they would be read with the `options`."""
    lines: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def given(self, name: str) -> Any:
        """The option as the data were read with it."""
        return self.data.attrs.get("source", {}).get("options", {}).get(name)

    def add(self, name: str, values: list[str]) -> str:
        """Extend an option that takes a list, and give the flags for the new values."""
        self.options[name] = [*listed(self.options.get(name, self.given(name))), *values]
        return shlex.join(flag(name, values))

    def drop(self, names: list[str], dropped: Array) -> str:
        """Leave series out, and say how. So many names that no one would type them are left to the user."""
        if len(names) > _MOST_DROPS:
            return "Leave them out with --drop or --mask"
        self.data = self.data.isel(series=~dropped)
        return f"Leave them out with {self.add('drop', names)}"


def doubts_about(data: xr.DataArray, prepare: Sequence[str]) -> Doubts:
    """Each search works on what the one before has mended, since a code for missing spoils any sum."""
    doubts = Doubts(data)
    if data.attrs.get("events") or geometry_kind(data.attrs) not in (None, "grid"):
        return doubts  # counted events and scans have none of these faults
    _note_codes(doubts)
    if any(PROBABLY_ZEROS in note for note in data.attrs.get("notes", ())):
        doubts.options["absent"] = "zero"
        doubts.lines["absent rows"] = (
            "probably zeros, since no row holds a zero\nRead them so with --absent zero"
        )
    if geometry_kind(data.attrs) is None and data.size <= _MOST_CELLS_SUMMED:
        _note_totals(doubts)
    if not doubts.given("cumulative") and not any(step.startswith("diff") for step in prepare):
        _note_running_totals(doubts, is_prepared=bool(prepare))
    return doubts


def _note_codes(doubts: Doubts) -> None:
    data = doubts.data
    codes = np.hstack(map_blocks(_codes_of, series_blocks(data.data), data.dtype))
    if not (found := series_by_code(codes, data.indexes["series"])):
        return
    where = "; ".join(f"{code} in {name_some(names, 3)}" for code, names in found.items())
    doubts.data = without_codes(data, TableOptions(missing=list(found)))
    doubts.lines["codes"] = (
        f"far from all other values, and likely to stand for no value: {where}\n"
        f"Read them as missing with {doubts.add('missing', list(found))}"
    )


def _codes_of(block: SeriesBlock, dtype: np.dtype) -> Array:
    values = block.load(float).astype(dtype if dtype.kind == "f" else float, copy=False)
    return likely_codes(values, np.stack([np.fmin.reduce(values), np.fmax.reduce(values)]))


def _note_totals(doubts: Doubts) -> None:
    labels = doubts.data.indexes["series"]
    names = [str(label) for label in labels]
    if (totals := totals_of_others(doubts.data.to_numpy(), names)).any():
        doubts.lines["totals"] = (
            f"sums of other series, which a model would count twice: {name_some(labels[totals], 3)}\n"
            + doubts.drop(*names_to_drop(names, totals))
        )


def _note_running_totals(doubts: Doubts, *, is_prepared: bool) -> None:
    data, labels = doubts.data, doubts.data.indexes["series"]
    shared = segment_starts(data), step_length(data)
    kinds = np.concatenate(map_blocks(_rising_kinds, series_blocks(data.data), *shared))
    if not (totals := kinds == TOTAL).any():
        return
    note = f"cumulative, as they hardly ever fall: {name_some(labels[totals], 3)}\n"
    levels = kinds == NOT_RISING
    if 2 * levels.sum() > len(kinds):
        note += f"{doubts.drop(list(map(str, labels[totals])), totals)}, or read them alone with --cumulative"
    elif 4 * totals.sum() < np.sum(~levels):
        return  # a few among many rising series may look like totals by chance
    else:
        note += "Read what each step adds with --cumulative"
        if not is_prepared:  # steps such as a logarithm may not suit the amounts
            if levels.any():
                note += f"\nNot cumulative: {name_some(labels[levels], 3)}. "
                note += doubts.drop(list(map(str, labels[levels])), levels)
            doubts.data, doubts.options["cumulative"] = amounts(doubts.data), True
            if doubts.given("every") and doubts.given("agg"):  # which was chosen to suit the totals
                doubts.options["agg"] = "sum"
    doubts.lines["running totals"] = note


def _rising_kinds(block: SeriesBlock, starts: Array, step: float) -> Array:
    values = block.load(float)
    return rising_kinds(np.where(np.isfinite(values), values, np.nan), starts, step)
