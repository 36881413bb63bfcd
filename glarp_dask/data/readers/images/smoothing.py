"""Gaussian smoothing of each frame, among the series that are there.

out_i = Σ_j w_ij y_j / Σ_j w_ij over the observed j, with w_ij = exp(−d_ij² / 2σ²), so that neither the edge
of a mask nor a missing value pulls its neighbours towards zero.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.lazy import whole_series
from glarp_dask.data.readers.images.geometry import geometry_kind
from glarp_dask.data.readers.images.mesh import mesh_pairs
from glarp_dask.engine.blocks import cut, series_slices

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_SIGMAS_IN_VOLUME = 4
_SIGMAS_ON_MESH = 3
_BATCH_CELLS = 2_000_000


class Smoother(ABC):
    """Turns (time, input) values into the smoothed values of the inputs at `own`."""

    def __init__(self, own: slice, cells_per_frame: int) -> None:
        self._own, self._batch = own, _BATCH_CELLS // cells_per_frame

    @abstractmethod
    def _weighted_sums(self, values: Array) -> Array: ...

    def __call__(self, values: Array, out: Array | None = None) -> Array:
        """`out` may be `values` itself."""
        if out is None:
            out = np.empty(values[:, self._own].shape, np.result_type(values.dtype, np.float32))
        every_weight = self._weighted_sums(np.ones((1, values.shape[1]), out.dtype))
        for rows in cut(len(values), self._batch):
            frames = values[rows].astype(out.dtype, copy=False)
            seen = np.isfinite(frames)
            if seen.all():
                out[rows] = self._weighted_sums(frames) / every_weight
            else:
                weight = np.where(seen[:, self._own], self._weighted_sums(seen.astype(out.dtype)), np.nan)
                out[rows] = self._weighted_sums(np.where(seen, frames, 0)) / weight
        return out


class VolumeSmoother(Smoother):
    """One small matrix product along each axis of the box around the (input, 3) `voxels`."""

    def __init__(self, voxels: Array, affine: Any, fwhm: float, own: slice = slice(None)) -> None:
        inputs = voxels - voxels.min(axis=0)
        first, last = inputs[own].min(axis=0), inputs[own].max(axis=0)
        self._box = tuple((inputs.max(axis=0) + 1).tolist())
        super().__init__(own, math.prod(self._box))
        require_memory(32 * max(self._box) ** 2, "smoothing so long a volume", "Crop the image.")
        self._inputs = np.ravel_multi_index(tuple(inputs.T), self._box)
        self._outputs = np.ravel_multi_index(tuple((inputs[own] - first).T), tuple(last - first + 1))
        self._kernels = []
        for axis, (sigma, reach) in enumerate(zip(*_in_voxels(affine, fwhm), strict=True)):
            steps = np.arange(first[axis], last[axis] + 1)[:, None] - np.arange(self._box[axis])
            self._kernels.append(np.exp(-0.5 * (steps / sigma) ** 2) * (np.abs(steps) <= reach))

    def _weighted_sums(self, values: Array) -> Array:
        along_i, along_j, along_k = (kernel.astype(values.dtype) for kernel in self._kernels)
        (n_i, n_j, n_k), n_frames = self._box, len(values)
        box = np.zeros((n_frames, n_i * n_j * n_k), values.dtype)
        for frame, row in zip(box, values, strict=True):
            frame[self._inputs] = row
        box = along_j @ (along_i @ box.reshape(n_frames, n_i, -1)).reshape(-1, n_j, n_k)
        return (box.reshape(-1, n_k) @ along_k.T).reshape(n_frames, -1).take(self._outputs, axis=1)


class MeshSmoother(Smoother):
    def __init__(self, weights: Any, own: slice) -> None:
        super().__init__(own, weights.shape[1] // 4 + 1)
        self._weights = weights

    def _weighted_sums(self, values: Array) -> Array:
        return (self._weights @ np.ascontiguousarray(values.T)).T


def _in_voxels(affine: Any, fwhm: float) -> tuple[Array, Array]:
    """σ and the kernel's reach along each axis."""
    sigma = fwhm * _SIGMA_PER_FWHM / np.linalg.norm(np.array(affine)[:3, :3], axis=0)
    return sigma, np.floor(_SIGMAS_IN_VOLUME * sigma + 0.5)


def smooth(data: xr.DataArray, fwhm: float) -> Any:
    """The smoothed values. A lazy block reads its own series and the rim of neighbours around them."""
    plan = planner(data, fwhm)
    if data.chunks is None:
        return plan(slice(0, data.sizes["series"]))[1](data.values)
    import dask.array

    values, blocks = whole_series(data.data), []
    meta = np.empty((0, 0), np.result_type(data.dtype, np.float32))
    for columns in series_slices(data.shape):
        inputs, smoother = plan(columns)
        chunks = data.sizes["time"], columns.stop - columns.start
        blocks.append(values[:, inputs].rechunk(-1).map_blocks(smoother, chunks=chunks, meta=meta))
    return dask.array.concatenate(blocks, axis=1)


def planner(data: xr.DataArray, fwhm: float) -> Callable[[slice], tuple[Array, Smoother]]:
    """What gives, for a block of series, the series that it needs and its smoother."""
    kind = geometry_kind(data.attrs)
    if kind == "volume":
        voxels = np.column_stack([data[name].values for name in "ijk"])
        return partial(_plan_volume, voxels, data.attrs["geometry"]["affine"], fwhm)
    if kind in ("grayordinates", "surface"):
        return partial(_plan_mesh, _mesh_weights(data, fwhm * _SIGMA_PER_FWHM))
    raise InputError(
        "'smoothing_fwhm' needs voxels, or vertices with their mesh ('surface'). Leave it out for regions, "
        "parcels, grids and tables."
    )


def _own(inputs: Array, columns: slice) -> slice:
    return slice(*np.searchsorted(inputs, [columns.start, columns.stop]).tolist())


def _plan_volume(voxels: Array, affine: Any, fwhm: float, columns: slice) -> tuple[Array, Smoother]:
    reach = _in_voxels(affine, fwhm)[1]
    near = (voxels >= voxels[columns].min(axis=0) - reach) & (voxels <= voxels[columns].max(axis=0) + reach)
    inputs = np.flatnonzero(near.all(axis=1))
    return inputs, VolumeSmoother(voxels[inputs], affine, fwhm, _own(inputs, columns))


def _plan_mesh(weights: Any, columns: slice) -> tuple[Array, Smoother]:
    rows = weights[columns]
    inputs = np.flatnonzero(np.bincount(rows.indices))
    return inputs, MeshSmoother(rows[:, inputs], _own(inputs, columns))


def _mesh_weights(data: xr.DataArray, sigma: float) -> Any:
    """Sparse (series, series) weights by straight-line distance, among series that the mesh joins within 3σ.

    The far bank of a sulcus is close in space, but no path leads there that stays so close.
    """
    from scipy import sparse

    first, second = mesh_pairs(data["series"]).T.astype(np.int32)
    if "x" not in data.coords:
        raise InputError("A CIFTI file is smoothed only if it has surfaces, with their meshes as 'surface'.")
    places, size = [data[name].values.astype(np.float32) for name in "xyz"], data.sizes["series"]
    step = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    step = step + step.T
    weights = rim = sparse.eye_array(size, dtype=np.float32, format="csr")
    while rim.nnz:
        require_memory(40 * weights.nnz + 200 * rim.nnz, "smoothing so widely", "Lower 'smoothing_fwhm'.")
        rim = (rim.astype(bool) @ step) > weights.astype(bool)
        counts = np.diff(rim.indptr)
        squares = sum((np.repeat(along, counts) - along[rim.indices]) ** 2 for along in places) / sigma**2
        rim.data = np.exp(-0.5 * squares) * (squares <= _SIGMAS_ON_MESH**2)
        rim.eliminate_zeros()
        weights = weights + rim
    return weights
