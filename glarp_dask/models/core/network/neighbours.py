"""Networks whose options say how far back and how far away a source can be, and their fits."""

from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field
from scipy import sparse

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.models.core.model import Model, Result
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.network.pairs import AllowedEdges, pair_values

_EARTH_RADIUS_KM = 6371.0088


class LocalNetwork(Model[Result]):
    lags: int = Field(default=2, ge=1, description="How many steps back a series can act.")
    allowed_edges: AllowedEdges = None
    max_distance: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = Field(
        default=None, description="The longest edge: in km for lon and lat, else in the units of x and y."
    )

    def _allowed(self, data: xr.DataArray) -> Any:
        """Boolean CSR (target, source), or None if every pair may have an edge."""
        allowed = None if self.max_distance is None else _within(data, self.max_distance)
        if self.allowed_edges is not None:
            listed = pair_values(self.allowed_edges, data.indexes["series"], "allowed_edges")
            if sparse.issparse(listed):
                listed = abs(listed) + sparse.eye_array(listed.shape[0])
            elif listed.ndim == 3:
                raise InputError(
                    "`allowed_edges` cannot differ by lag here. Give one (target, source) matrix."
                )
            listed = sparse.csr_array(listed != 0)
            allowed = listed if allowed is None else sparse.csr_array(allowed.multiply(listed))
        return allowed


LocalModel = TypeVar("LocalModel", bound=LocalNetwork, covariant=True)


class LocalNetworkFit(NetworkFit[LocalModel]):
    """Its edges are tested by regressions on ranks, which need no likelihood."""

    def _tested_edges(self, data: xr.DataArray, options: EdgeOptions) -> pd.DataFrame:
        from glarp_dask.models.core.network.shift_tests import examine_series

        allowed, noise = self.model._allowed(data), self._noise_share(data)
        return examine_series(data, self.model.lags, options, ranks=True, allowed=allowed, noise_share=noise)

    def _noise_share(self, data: xr.DataArray) -> Array | None:
        """(series): the share of the variance that is noise, where the edges join hidden values."""
        return None


def _within(data: xr.DataArray, distance: float) -> Any:
    from scipy.spatial import KDTree

    points, reach = _points(data, distance)
    if (unplaced := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            "`max_distance` needs the place of every series, but "
            f"{name_some(data['series'].values[unplaced])} "
            "have none. Add them to `coords`, or drop them."
        )
    pairs = KDTree(points).query_pairs(reach * (1 + 1e-9), output_type="ndarray")
    if not len(pairs):
        warn(f"No two series are within {distance:g} of each other, so each has only its own past.")
    near = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    return sparse.csr_array((near + near.T + sparse.eye_array(len(points))) != 0)


def _points(data: xr.DataArray, distance: float) -> tuple[Array, float]:
    """The series' places, and the straight line between two that are `distance` apart."""
    if {"lon", "lat"} <= set(data.coords):
        lon, lat = (np.radians(data[name].values.astype(float)) for name in ("lon", "lat"))
        on_sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return on_sphere, 2 * np.sin(min(distance / _EARTH_RADIUS_KM, np.pi) / 2)
    if {"x", "y"} <= set(data.coords):
        return np.c_[data["x"].values, data["y"].values].astype(float), distance
    raise InputError(
        "`max_distance` needs the series' places, as lon and lat or as x and y. "
        "Read the data with a station table (`coords`)."
    )
