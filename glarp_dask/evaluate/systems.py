"""Fits restricted to the series that they share, as matrices between which distances can be taken."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.evaluate.distances import (
    Factored,
    amari_error,
    correlation_distance,
    cosines,
    inner_products,
    match_columns,
    operator,
)
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.glarp.cohort.fit import GLARPCohortFit
from glarp_dask.models.lds.fit import LDSFit

_MOST_DENSE_SERIES = 2000


class StateSystems:
    """LDS fits, one system for each subject. Every series is in units of its own spread.

    Where any fit holds its subjects' own maps, those stand in for the shared ones throughout.
    """

    def __init__(self, fits: Mapping[str, LDSFit]) -> None:
        self.names: list[str] = []
        self.sources: list[str] = []
        self._maps: list[Array] = []
        self._transitions: list[Array] = []
        self._covariances: list[Array] = []
        shared = _shared({name: (fit, fit.noise_variance.values > 0) for name, fit in fits.items()})
        own = any("subject_maps" in fit._dataset for fit in fits.values())
        for (name, fit), rows in zip(fits.items(), shared, strict=True):
            stored = fit._dataset
            spread, shape = np.sqrt(stored["series_variance"].values[rows, None]), fit.loadings.shape
            each = (
                fit.subject_maps if (own and fit._is_group) or "subject_maps" in stored else fit.loadings
            ).values
            maps = [part[rows] / spread for part in each.reshape(-1, *shape)]
            for number, subject in enumerate(stored["subject"].values):
                self.names.append(f"{name}: {subject}" if fit._is_group else name)
                self.sources.append(name)
                self._maps.append(maps[number % len(maps)])
                self._transitions.append(stored["transition"].values[number])
                self._covariances.append(stored["state_covariance"].values[number])

    def operator_cosines(self) -> Array:
        return cosines(inner_products(list(map(operator, self._maps, self._transitions))))

    def fingerprint_cosines(self, of_operators: Array) -> Array:
        """The mean over three matrices that no rotation affects: C A C⁺, C C⁺ and the signal's covariance."""
        spans = [operator(maps, np.eye(maps.shape[1])) for maps in self._maps]
        signals = [
            Factored(maps @ own, maps) for maps, own in zip(self._maps, self._covariances, strict=True)
        ]
        return (of_operators + cosines(inner_products(spans)) + cosines(inner_products(signals))) / 3

    def between(self, one: int, other: int) -> dict[str, float]:
        """States have no order or sign of their own, so they are first paired by their maps."""
        rows, columns, correlations = match_columns(self._maps[one], self._maps[other])
        signs = np.where(correlations < 0, -1.0, 1.0)
        first = self._transitions[one][np.ix_(rows, rows)]
        second = self._transitions[other][np.ix_(columns, columns)] * np.outer(signs, signs)
        return _of_matrices(first, second) | {
            "maps": correlation_distance(self._maps[one], self._maps[other])
        }


class NetworkSystems:
    """Network fits, by their sparse weights: one system for each subject."""

    def __init__(self, fits: Mapping[str, NetworkFit]) -> None:
        self.names: list[str] = []
        self.sources: list[str] = []
        shared = _shared({name: (fit, slice(None)) for name, fit in fits.items()})
        self._size = len(shared[0])
        self._lags: list[list[Any]] = []
        for (name, fit), rows in zip(fits.items(), shared, strict=True):
            width, kernels = fit._dataset.sizes["series"], fit._dataset["kernel"].values
            graphs: Mapping[str, NetworkFit] = {name: fit}
            if isinstance(fit, GLARPCohortFit):
                graphs = {f"{name}: {subject}": graph for subject, graph in fit._graphs().items()}
            for label, graph in graphs.items():
                terms = [graph._weights[rows][:, term * width + rows] for term in range(len(kernels))]
                self.names.append(label)
                self.sources.append(name)
                self._lags.append(
                    [sum(share * term for share, term in zip(lag, terms, strict=True)) for lag in kernels.T]
                )

    def operator_cosines(self) -> Array:
        rows = [sparse.coo_array(sparse.vstack(lags).reshape((1, -1))) for lags in self._lags]
        cells, column = np.unique(np.concatenate([row.col for row in rows]), return_inverse=True)
        owner = np.repeat(np.arange(len(rows)), [row.nnz for row in rows])
        values = np.concatenate([row.data for row in rows])
        flat = sparse.csr_array((values, (owner, column)), shape=(len(rows), len(cells)))
        return cosines((flat @ flat.T).toarray())

    def fingerprint_cosines(self, of_operators: Array) -> Array:
        return of_operators

    def between(self, one: int, other: int) -> dict[str, float]:
        """On the weights summed over the lags."""
        if self._size > _MOST_DENSE_SERIES:
            return {"correlation": np.nan, "amari": np.nan}
        first, second = (
            np.sum([lag.toarray() for lag in self._lags[number]], axis=0) for number in (one, other)
        )
        return _of_matrices(first, second)


def systems_of(fits: Mapping[str, Any]) -> StateSystems | NetworkSystems:
    for name, fit in fits.items():
        if not isinstance(fit, LDSFit | NetworkFit):
            kind = type(fit.model if isinstance(fit, Fit) else fit).__name__
            raise InputError(f"{name} ({kind}) has no graph to compare. Give LDS fits, or network fits.")
    states = [name for name, fit in fits.items() if isinstance(fit, LDSFit)]
    if networks := [name for name in fits if name not in states]:
        if states:
            raise InputError(
                f"{states[0]} is a graph between states, but {networks[0]} is one between series. "
                "Compare fits of one kind."
            )
        return NetworkSystems(fits)
    return StateSystems(fits)


def _of_matrices(first: Array, second: Array) -> dict[str, float]:
    amari = (amari_error(first, second) + amari_error(second, first)) / 2
    return {
        "correlation": correlation_distance(first, second),
        "amari": amari,
        "signed_correlation": correlation_distance(first, second, signed=True),
    }


def _shared(fits: Mapping[str, tuple[Any, Any]]) -> list[Array]:
    """In each fit, the positions of the series that all can use. Each fit comes with its usable series."""
    labels = [fit._dataset.indexes["series"].astype(str) for fit, _ in fits.values()]
    usable = [own[wanted] for own, (_, wanted) in zip(labels, fits.values(), strict=True)]
    common: pd.Index = usable[0]
    for name, own in zip(fits, usable, strict=True):
        if len(common := common.intersection(own, sort=False)) < 2:
            raise InputError(
                f"{name} shares fewer than two series with the fits before it. Fit them all to the same "
                "series: one space and mask, or one atlas."
            )
    _require_one_space({name: fit for name, (fit, _) in fits.items()})
    if len(common) < (most := max(map(len, usable))):
        warn(f"The comparison uses the {len(common):,} series that every fit has; one has {most:,}.")
    return [own.get_indexer(common) for own in labels]


def _require_one_space(fits: Mapping[str, Any]) -> None:
    """Voxels of the same label are the same place only on the same grid."""
    grids = {
        name: np.append(geometry["shape"], geometry["affine"])
        for name, fit in fits.items()
        if (geometry := fit._dataset.attrs["data"].get("geometry", {})).get("kind") == "volume"
    }
    for (name, grid), (other_name, other) in pairwise(grids.items()):
        if not np.allclose(grid, other, rtol=0, atol=1e-3):
            raise InputError(
                f"{name} and {other_name} lie on different voxel grids. Bring the scans to one space, or fit "
                "the region means of an atlas."
            )
