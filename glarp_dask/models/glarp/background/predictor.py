"""A background with given weights: its value at any step, and the form in which a fit stores it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.families.base import exp
from glarp_dask.models.core.gaps import stored_gap_model
from glarp_dask.models.core.lags import last_rows
from glarp_dask.models.glarp.background.memories import (
    LEVEL,
    NEIGHBOURS,
    OWN,
    ROWS_REMEMBERED,
    Memories,
    MemoryColumns,
    MemoryState,
    remember,
)
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.statespace.gap_filter import fill_gaps


@dataclass(frozen=True)
class Background:
    """Under the log link, level = intercept + G u + offset, and the weighted memory columns add to it.

    Under the additive link, level = intercept · exp(G u + offset). The columns of the own past, and those of
    the others, are then multiplied by such a factor too.
    """

    additive: bool
    intercept: Array
    """(series)."""
    input_coef: Array
    """(series, 1 or 3, input): G of the level and, if additive, of the own past and of the others."""
    columns: MemoryColumns | None = None
    memory_coef: Array | None = None
    """(series, column)."""

    def parts(
        self, series: Array | slice, memories: Memories | None, inputs: Array, offset: Array
    ) -> list[Any]:
        """The level, the own past, the total and the neighbours. Each is 0 or (series, row or path or 1).

        `inputs` is (input, row or 1), and `offset` broadcasts against the level.
        """
        effects, intercept = np.moveaxis(self.input_coef[series] @ inputs, 1, 0), self.intercept[series, None]
        parts: list[Any] = [0.0] * 4
        parts[LEVEL] = (
            intercept * exp(effects[0] + offset) if self.additive else intercept + effects[0] + offset
        )
        if memories is None or self.columns is None or self.memory_coef is None:
            return parts
        columns = self.columns.columns(series, memories)
        for weights, (part, _, values) in zip(self.memory_coef[series].T, columns, strict=True):
            parts[part] = parts[part] + weights[:, None] * values
        if self.additive:
            parts[OWN:] = (parts[part] * exp(effects[min(part, 2)]) for part in range(OWN, NEIGHBOURS + 1))
        return parts

    def beyond_the_solver(self) -> "Background | None":
        """All that the row solver's own intercept and inputs cannot stand for, if there is any."""
        if self.additive:
            return self
        if self.columns is None:
            return None
        return replace(
            self, intercept=np.zeros(self.intercept.shape), input_coef=np.zeros(self.input_coef.shape)
        )

    def record(self, series: Array) -> State:
        """The weights of these series, under the names that a fit stores."""
        found = {"intercept": self.intercept[series], "input_coef": self.input_coef[series, 0]}
        if self.memory_coef is None or self.columns is None:
            return found
        found["memory_coef"] = self.memory_coef[series]
        return found | ({"memory_input_coef": self.input_coef[series, 1:]} if self.additive else {})


def memory_columns(
    model: GLARPOptions, level: Array, unit: Array, total: Array | None, neighbours: sparse.csr_array | None
) -> MemoryColumns:
    """On the scale that suits the model's family and link."""
    family = model._family
    largest = (
        float(model.trials or (1 if model.family == "bernoulli" else np.inf)) if family.discrete else np.nan
    )
    scale: Any = "additive" if model.link == "additive" else "identity" if family.has_units else "log"
    return MemoryColumns(scale, model._terms, largest, level, unit, total, neighbours)


def memory_variables(columns: MemoryColumns) -> dict[str, Any]:
    """What a fit stores of the columns."""
    variables = {"memory_level": ("series", columns.level), "memory_unit": ("series", columns.unit)}
    if columns.total_weights is not None:
        variables["total_weight"] = ("series", columns.total_weights)
    if columns.neighbour_weights is not None:
        near = columns.neighbour_weights.tocoo()
        listed = {"target": near.row, "source": near.col, "weight": near.data}
        variables |= {f"neighbour_{name}": ("neighbour", values) for name, values in listed.items()}
    return variables


def stored_background(model: GLARPOptions, stored: xr.Dataset) -> Background:
    input_coef, additive = np.nan_to_num(stored["input_coef"].values)[:, None], model.link == "additive"
    if "memory_coef" not in stored:
        return Background(additive, stored["intercept"].values, input_coef)
    if additive:
        input_coef = np.concatenate([input_coef, np.nan_to_num(stored["memory_input_coef"].values)], axis=1)
    total, near = stored["total_weight"].values if "total_weight" in stored else None, None
    if "neighbour_weight" in stored:
        target, source, weight = (
            stored[f"neighbour_{name}"].values for name in ("target", "source", "weight")
        )
        near = sparse.csr_array((weight, (target, source)), shape=(stored.sizes["series"],) * 2)
    columns = memory_columns(model, stored["memory_level"].values, stored["memory_unit"].values, total, near)
    memory_coef = np.nan_to_num(stored["memory_coef"].values)
    return Background(additive, stored["intercept"].values, input_coef, columns, memory_coef)


def last_memories(model: GLARPOptions, stored: xr.Dataset, data: xr.DataArray) -> MemoryState:
    """The memories after the last row of `data`, whose gaps are filled as the `stored` fit fills them."""
    terms = model._terms
    values = np.asarray(data.data[last_rows(data, ROWS_REMEMBERED)], dtype=float).T
    past, first = (
        np.where(stored["is_source"].values[:, None], terms.phi(values), 0),
        np.arange(values.shape[1]) == 0,
    )
    if gap_model := stored_gap_model(stored):
        fill_gaps(gap_model, past, first, model._lowest_term)
    return MemoryState(remember(terms.values(past), first)[..., -1:], len(first))
