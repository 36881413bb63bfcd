"""Networks whose options say how far back and how far away a source can be, and their fits."""

from typing import Annotated, Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator, Field
from scipy import sparse, special

from glarp_dask._core.errors import InputError, log, name_some, warn
from glarp_dask._core.options import FILE
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive
from glarp_dask.families.warped import REACH
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.model import Result, Strength
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.network.pairs import (
    AllowedEdges,
    Targets,
    as_pair_table,
    pair_values,
    target_positions,
    warn_of_doubtful_matrix,
)
from glarp_dask.models.core.same_step.held_fixed import HeldLinks
from glarp_dask.models.core.same_step.option import SameStepModel
from glarp_dask.models.core.same_step.residuals import Residuals, require_room_for_residuals
from glarp_dask.models.core.screening import load_values

_MOST_NEAREST = 8
_EARTH_RADIUS_KM = 6371.0088


MaxDistance = Annotated[
    Strength | None,
    Field(description="The longest edge: in km for lon and lat, else in the units of x and y."),
]


class LocalNetwork(SameStepModel[Result]):
    lags: int = Field(default=2, ge=1, description="How many steps back a series can act.")
    allowed_edges: AllowedEdges = None
    max_distance: MaxDistance = None
    targets: Targets = None

    def _settled(self, data: xr.DataArray) -> Self:
        warn_of_doubtful_matrix(self.allowed_edges, data.indexes["series"])
        return self

    def _target_positions(self, data: xr.DataArray | xr.Dataset) -> Array:
        return target_positions(self.targets, data.indexes["series"])

    def _allowed(self, data: xr.DataArray | xr.Dataset, *, own_past_of_others: bool = False) -> Any:
        """Boolean CSR (target, source), or None if every pair may have an edge.

        A series that is not among the `targets` has no sources, or with `own_past_of_others` itself alone.
        """
        allowed, size, targets = None, data.sizes["series"], self._target_positions(data)
        if self.allowed_edges is not None:
            listed = pair_values(self.allowed_edges, data.indexes["series"], "allowed_edges", targets)
            if sparse.issparse(listed):
                listed = abs(listed) + sparse.eye_array(size)
            elif listed.ndim == 3:
                raise InputError(
                    "`allowed_edges` cannot differ by lag here. Give one (target, source) matrix."
                )
            allowed = sparse.csr_array(listed != 0)
        allowed = only_near(allowed, data, self.max_distance)
        if self.targets is None:
            return allowed
        is_target = np.isin(np.arange(size), targets).astype(float)
        if allowed is None:
            rows = sparse.csr_array(is_target[:, None]) @ sparse.csr_array(np.ones((1, size)))
        else:
            rows = sparse.diags_array(is_target) @ allowed
        return sparse.csr_array(rows + sparse.diags_array((1 - is_target) * own_past_of_others) != 0)


LocalModel = TypeVar("LocalModel", bound=LocalNetwork, covariant=True)


class LocalNetworkFit(NetworkFit[LocalModel]):
    """The fit of a network of extremes, whose edge tests use ranks and need no likelihood."""

    def _tested_edges(
        self, data: xr.DataArray, options: EdgeOptions, links: HeldLinks | None
    ) -> pd.DataFrame:
        from glarp_dask.models.core.network.shift_tests import examine_series

        allowed, noise = self.model._allowed(self._dataset), self._noise_share(data)
        return examine_series(
            data, self.model.lags, options, ranks=True, allowed=allowed, noise_share=noise, links=links
        )

    def _residuals(self, data: xr.DataArray) -> Residuals:
        """The normal score of each value in its forecast. A tied value takes the middle of its step."""
        from glarp_dask.models.core.network.shift_tests import normal_scores

        require_room_for_residuals(data.shape)
        values, forecasts = load_values(data), self._one_step(data)
        observed, errors = values[self._targets].T, np.full(values.shape, np.nan)
        if "threshold" in self._dataset.coords:
            observed = np.maximum(
                observed, np.nan_to_num(self._dataset["threshold"].values[self._targets], nan=-np.inf)
            )
        levels = (forecasts.cdf(observed) + forecasts.cdf(np.nextafter(observed, -np.inf))) / 2
        scores = np.clip(special.ndtri(levels), -REACH, REACH)
        errors[self._targets] = np.where(np.isnan(observed), np.nan, scores).T
        return self._residuals_of(errors, normal_scores(values), self.model._allowed(self._dataset))

    def _predictive_ahead(self, options: ForecastOptions, history: Any = None) -> tuple[Predictive, pd.Index]:
        if options.horizon > 1:
            self._require_future_of(self._edges["edge_source"].values)
        return super()._predictive_ahead(options, history)

    def _noise_share(self, data: xr.DataArray) -> Array | None:
        """(series): the share of the variance that is noise, where the edges join hidden values."""
        return None


def only_near(allowed: Any, places: xr.DataArray | xr.Dataset, distance: float | None) -> Any:
    """`allowed` (..., target, source), which is dense, sparse or None, less the pairs beyond `distance`."""
    if distance is None:
        return allowed
    near = _within(places, distance)
    if allowed is None:
        return near
    return sparse.csr_array(near.multiply(allowed)) if sparse.issparse(allowed) else allowed * near.toarray()


def _within(data: xr.DataArray | xr.Dataset, distance: float) -> Any:
    from scipy.spatial import KDTree

    points, reach = _placed(data, distance, "max_distance")
    pairs = KDTree(points).query_pairs(reach * (1 + 1e-9), output_type="ndarray")
    if not len(pairs):
        warn(f"No two series are within {distance:g} of each other, so each has only its own past.")
    near = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    return sparse.csr_array((near + near.T + sparse.eye_array(len(points))) != 0)


def _placed(data: xr.DataArray | xr.Dataset, distance: float, option: str) -> tuple[Array, float]:
    """`_points`, of which none may be missing."""
    points, reach = _points(data, distance, option)
    if (unplaced := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"`{option}` needs the place of every series, but {name_some(data['series'].values[unplaced])} "
            "have none. Add them to `coords`, or drop them."
        )
    return points, reach


def _points(data: xr.DataArray | xr.Dataset, distance: float, option: str) -> tuple[Array, float]:
    """The series' places, and the straight line between two that are `distance` apart."""
    if {"lon", "lat"} <= set(data.coords):
        lon, lat = (np.radians(data[name].values.astype(float)) for name in ("lon", "lat"))
        on_sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return on_sphere, 2 * np.sin(min(distance / _EARTH_RADIUS_KM, np.pi) / 2)
    if {"x", "y"} <= set(data.coords):
        return np.c_[data["x"].values, data["y"].values].astype(float), distance
    raise InputError(
        f"`{option}` needs the series' places, as lon and lat or as x and y. "
        "Read the data with a station table (`coords`)."
    )


def _as_neighbours(given: Any) -> Any:
    return given if isinstance(given, str) and given == "distance" else as_pair_table(given)


Neighbours = Annotated[
    Any,
    BeforeValidator(_as_neighbours),
    FILE,
    Field(
        description="Near series, which act through shared weights: an adjacency matrix, a matrix of "
        "orders of neighbourhood, a source,target table, or 'distance' for the nearest by their coordinates."
    ),
]


def neighbour_weights(given: str | xr.DataArray, data: xr.DataArray, average: bool) -> sparse.csr_array:
    """(target, source), without the diagonal. With `average`, each row sums to 1.

    Orders of neighbourhood, and the ranks of the nearest by "distance", weigh as their inverse squares.
    """
    near = (
        _nearest(data) if isinstance(given, str) else pair_values(given, data.indexes["series"], "neighbours")
    )
    if near.ndim != 2 or not (near.min() >= 0 and np.isfinite(near.max())):
        raise InputError("`neighbours` should be one (target, source) matrix of finite numbers from 0 up.")
    near = sparse.csr_array(near, dtype=float)
    near = sparse.csr_array(near - sparse.diags_array(near.diagonal()))
    if not near.nnz:
        raise InputError(
            "`neighbours` joins no two series. Give an adjacency matrix or a source,target table."
        )
    values = np.unique(near.data)
    if len(values) > 1 and np.array_equal(values, np.arange(1, len(values) + 1)):
        if not isinstance(given, str):
            log.info("`neighbours` holds 1 to %d, which were taken as orders of neighbourhood.", len(values))
        near.data **= -2
    near /= near.max()
    return (
        sparse.csr_array(near.multiply(1 / np.maximum(near.sum(axis=1), 1e-300)[:, None]))
        if average
        else near
    )


def _nearest(data: xr.DataArray) -> sparse.csr_array:
    """(target, source): 1 for each series' nearest, 2 for the next, and so on."""
    from scipy.spatial import KDTree

    points, size = _placed(data, 0.0, "neighbours")[0], data.sizes["series"]
    distances, found = KDTree(points).query(points, np.arange(1, min(_MOST_NEAREST + 1, size) + 1))
    other = found != np.arange(size)[:, None]
    # Equally distant series, as on a grid, share a rank.
    farther = np.diff(distances, prepend=-1) > 1e-9 * distances
    ranks = np.maximum(np.cumsum(farther, axis=1) - 1, 1)
    return sparse.csr_array((ranks[other], (np.nonzero(other)[0], found[other])), shape=(size, size))
