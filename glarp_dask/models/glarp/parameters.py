"""The stored parameters of a GLARP, in the forms that its forecasts and its theory need."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.same_step.joint_noise import JointNoise
from glarp_dask.models.glarp.background.memories import MemoryState
from glarp_dask.models.glarp.background.predictor import Background, last_memories, stored_background
from glarp_dask.models.glarp.curves import Curves
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.recursion import Drive, Recursion
from glarp_dask.models.glarp.terms import Terms

_HEADROOM = 10.0
_LARGEST_VALUE = 1e100


class GLARPParameters(NetworkFit[GLARPOptions]):
    """The part of `GLARPFit` that needs no data."""

    @property
    def _acting(self) -> Array:
        """(series): whether its past enters any predictor."""
        sources = self._dataset["is_source"].values
        with_edges = np.isin(np.arange(len(sources)), self._dataset["edge_source"].values)
        if curves := self._terms.curves:
            with_edges[np.setdiff1d(curves.partners[:, with_edges], -1)] = True
        if (columns := self._background.columns) and columns.neighbour_weights is not None:
            with_edges[columns.neighbour_weights[self._targets].indices] = True
        return (
            sources if self.model.activity or (columns and columns.total_weights is not None) else with_edges
        )

    @property
    def _from_events(self) -> bool:
        """Whether the fit took the event path."""
        return bool(self._dataset.attrs.get("from_events"))

    @property
    def _of_people(self) -> bool:
        """Fits from before the option `people` were so treated if they had events and no negative weights."""
        if self.model.people is None:
            return bool(self._dataset.attrs["data"].get("events")) and self.model._bounds[0] == 0
        return self.model.people

    @property
    def _estimates(self) -> tuple[Any, ...]:
        """What `at_fit` needs of each series."""
        stored = self._dataset
        if self.model.link == "additive":  # its whole background is an offset
            zeros = np.zeros(stored.sizes["series"])
            return self._weights, zeros, np.zeros((len(zeros), 0)), stored["dispersion"].values
        intercept = stored["intercept"].values - self.model._known_intercepts(stored.sizes["series"])
        return self._weights, intercept, stored["input_coef"].values, stored["dispersion"].values

    @property
    def _ceiling(self) -> Array:
        """(series): the cap on η. Under a log link, that of a mean well above anything that was seen."""
        family, stored = self.model._family, self._dataset
        if np.isinf(family.max_eta):
            return np.full(stored.sizes["series"], _LARGEST_VALUE)
        seen = np.nan_to_num(stored["highest"].values, nan=np.inf)
        with np.errstate(all="ignore"):
            limit = family.link(
                np.minimum(_HEADROOM * np.where(seen > 0, seen, 1), 1e12),
                np.nan_to_num(stored["dispersion"].values, nan=1),
            )
        return np.fmin(limit, family.max_eta)

    @property
    def _terms(self) -> Terms:
        curves = Curves.stored_in(self._dataset)
        kernels = self._dataset["kernel"].values[:: curves.count if curves else 1]
        return Terms(self.model._transform, self.model.clip, kernels, curves)

    @property
    def _background(self) -> Background:
        return stored_background(self.model, self._dataset)

    @property
    def _others_range(self) -> Array | None:
        """(series, 2): the limits of what the other series may add to η, if there are any."""
        return self._dataset["others_range"].values if "others_range" in self._dataset else None

    @property
    def _recursion(self) -> Recursion:
        stored, model = self._dataset, self.model
        return Recursion(
            model._family,
            self._terms,
            self._weights,
            self._background,
            bool(model.activity),
            stored["dispersion"].values,
            stored["is_source"].values,
            self._ceiling,
            self._others_range,
            JointNoise.stored_in(stored),
        )

    def _memory(self, history: xr.DataArray | None) -> MemoryState | None:
        """The memories after `history`, or after the training data. None without shared weights."""
        stored = self._dataset
        if "last_memory" not in stored:
            return None
        if history is not None:
            return last_memories(self.model, stored, history)
        return MemoryState(stored["last_memory"].values[..., None], int(stored["memory_age"]))

    @property
    def _feedback_weights(self) -> Any:
        """CSR (series, term · series): all that the past of the series adds to η."""
        return self._weights

    def _drive(self, future: Future, rng: np.random.Generator) -> Drive | None:
        """What hidden drivers add to η along simulated paths."""
        return None
