"""What a model is told of the fit that it updates."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array

_TUNING_VARIABLES = ("tuning_loss", "held_out_error", "tuning_penalty")
_TUNING_ATTRIBUTES = ("common_score", "graph_candidates")


@dataclass(frozen=True)
class Earlier:
    """A `fit`, seen from a record of `n_steps` steps whose series are the `labels`."""

    fit: Any
    labels: pd.Index
    n_steps: int

    @property
    def stored(self) -> xr.Dataset:
        return self.fit._dataset

    @cached_property
    def positions(self) -> Array:
        """(series): the place of each in the earlier fit, or −1 if it is new."""
        return self.stored.indexes["series"].astype(str).get_indexer(self.labels.astype(str))

    @property
    def same_series(self) -> bool:
        return np.array_equal(self.positions, np.arange(self.stored.sizes["series"]))

    @property
    def growth(self) -> float:
        """√(steps now / steps then). Standard errors shrink by this factor, and tuned penalties with them."""
        return float(np.sqrt(self.n_steps / self.stored.attrs["n_steps"]))

    @property
    def digest(self) -> str:
        """Tells the checkpoints of this update from those of an update of another fit."""
        numbers = (each.values for _, each in sorted(self.stored.variables.items()) if each.dtype.kind == "f")
        digest = hashlib.sha256()
        for values in numbers:
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()

    def by_series(self, name: str) -> Array:
        """A stored variable, as floats, for the record's series. New ones have NaN."""
        variable = self.stored.variables[name]
        return self.aligned(variable.values, variable.dims.index("series"))

    def aligned(self, values: Array, axis: int = 0) -> Array:
        """`values`, whose `axis` has the earlier series, for those of the record. New ones have NaN."""
        taken = np.take(values, self.positions, axis).astype(float)
        np.moveaxis(taken, axis, 0)[self.positions < 0] = np.nan
        return taken

    def with_tuning_record(self, dataset: xr.Dataset) -> xr.Dataset:
        """`dataset` with the evidence for the settings that it has inherited."""
        stored = self.stored.variables
        record = {
            name: (stored[name].dims, self.by_series(name)) if "series" in stored[name].dims else stored[name]
            for name in _TUNING_VARIABLES
            if name in stored
        }
        kept = {name: value for name, value in self.stored.attrs.items() if name in _TUNING_ATTRIBUTES}
        return dataset.drop_vars(_TUNING_VARIABLES, errors="ignore").assign(record).assign_attrs(kept)
