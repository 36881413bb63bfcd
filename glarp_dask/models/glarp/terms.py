"""How the past enters the model: a transform φ, and free lags or kernels over them."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.models.glarp.curves import Curves

_TIME_CONSTANTS_KEPT = 4


def _as_kernels(given: Any) -> Any:
    if given is None or isinstance(given, str):
        return given
    shapes = np.atleast_2d(np.asarray(given, dtype=float))
    if shapes.ndim != 2 or not np.isfinite(shapes).all() or not shapes.any(axis=1).all():
        raise ValueError("should be a (kernel, lag) array of finite numbers with no empty row")
    return xr.DataArray(shapes, dims=("term", "lag"))


Kernels = Annotated[Literal["exponential", "cosine"] | xr.DataArray | None, BeforeValidator(_as_kernels)]


@dataclass(frozen=True)
class Terms:
    """Term k of a source at time t is Σ_l kernels[k, l − 1] φ(x_{t−l}).

    Free lags have the identity matrix. With `curves`, each kernel acts on each of a source's shapes in turn.
    """

    transform: str
    clip: float
    kernels: Array
    curves: Curves | None = None

    @classmethod
    def of(
        cls, transform: str, clip: float, lags: int, kernels: str | xr.DataArray | None, n_kernels: int
    ) -> Self:
        """From the options of these names."""
        if kernels is None:
            shapes = np.eye(lags)
        elif isinstance(kernels, str):
            make = exponential_kernels if kernels == "exponential" else cosine_kernels
            shapes = make(lags, min(n_kernels, lags))
        elif (shapes := kernels.values).shape[1] != lags:
            raise InputError(f"`kernels` spans {shapes.shape[1]} lags, but `lags` is {lags}. Leave it out.")
        return cls(transform, clip, shapes)

    @property
    def count(self) -> int:
        return len(self.kernels) * self.n_shapes

    @property
    def n_shapes(self) -> int:
        return self.curves.count if self.curves else 1

    @property
    def linear_kernels(self) -> Array:
        """(term, lag): each term's weights on the lags of φ(x), which are 0 for a curve."""
        return np.kron(self.kernels, np.eye(self.n_shapes, 1))

    @property
    def lags(self) -> int:
        return self.kernels.shape[1]

    @property
    def free(self) -> bool:
        return np.array_equal(self.kernels, np.eye(self.lags))

    @property
    def shift(self) -> int:
        """The lags left to the design, and so the time of its first row."""
        return self.lags if self.free else 1

    def phi(self, values: Array) -> Array:
        if self.transform == "clip":
            return np.minimum(values, self.clip)
        return np.log1p(values) if self.transform == "log1p" else values

    def values(self, phi: Array) -> Array:
        """x from φ(x), as far as it can be told: what was clipped stays so."""
        return np.expm1(phi) if self.transform == "log1p" else phi

    def shapes(self, phi: Any) -> Any:
        """(shape · series, any) from φ(x), (series, any)."""
        return self.curves.shapes(phi) if self.curves else phi

    def features(self, past: Any) -> Any:
        """The design's features from φ(x), (series, time), dense or sparse: itself, or rows by kernel."""
        past = self.shapes(past)
        if self.free:
            return past
        filtered = (_filter(past, np.trim_zeros(kernel, "b")) for kernel in self.kernels)
        if sparse.issparse(past):
            return sparse.vstack(list(filtered), format="csr")
        features = np.empty((len(self.kernels), *past.shape), past.dtype)
        for term, values in enumerate(filtered):
            features[term] = values
        return features.reshape(-1, past.shape[1])


def own_and_other_edges(
    weights: sparse.csr_array, targets: Array, n_series: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """`weights` (target, term · series) as the sum of those on each target's own past, and of the rest."""
    own = weights.copy()
    own.data[own.indices % n_series != np.repeat(targets, np.diff(own.indptr))] = 0
    own.eliminate_zeros()
    return own, weights - own


def exponential_kernels(lags: int, count: int) -> Array:
    """(count, lags) decays e^{−(l−1)/τ}, each summing to 1.

    The τ are evenly spaced in log; the slowest fills the lags.
    """
    slowest = lags / _TIME_CONSTANTS_KEPT
    constants = np.geomspace(slowest, min(1.0, slowest / 2 ** (count - 1)), count)[::-1, None]
    age = np.arange(lags) / constants
    shapes = np.where(age < _TIME_CONSTANTS_KEPT, np.exp(-age), 0.0)
    return shapes / shapes.sum(axis=1, keepdims=True)


def cosine_kernels(lags: int, count: int) -> Array:
    """(count, lags) raised cosines ½ + ½ cos(π d), each summing to 1.

    The peaks are evenly spaced in log(l + 1), and d is the distance from one, in spacings.
    """
    stretched = np.log1p(np.arange(1, lags + 1))
    spacing = (np.log1p(lags + 1) - stretched[0]) / count
    distance = (stretched - stretched[0]) / spacing - np.arange(count)[:, None]
    shapes = 0.5 + 0.5 * np.cos(np.pi * np.clip(distance, -1, 1))
    return shapes / shapes.sum(axis=1, keepdims=True)


def _filter(past: Any, kernel: Array) -> Any:
    """y[:, t] = Σ_d kernel[d] · past[:, t − d]."""
    if not sparse.issparse(past):
        from scipy.ndimage import convolve1d

        return convolve1d(past, kernel, axis=1, mode="constant", origin=-(len(kernel) // 2))
    events = past.tocoo()
    times = events.col[:, None] + np.arange(len(kernel), dtype=events.col.dtype)
    inside = times < past.shape[1]
    rows = np.broadcast_to(events.row[:, None], times.shape)
    values = np.outer(events.data, kernel.astype(past.dtype))
    return sparse.csr_array((values[inside], (rows[inside], times[inside])), shape=past.shape)
