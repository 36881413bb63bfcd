"""The lagged design matrix, as a view of the features that is never built."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso import int16_product, products
from glarp_dask.solvers.lasso.working_set import Columns, view_columns

FLOAT32_ERROR = 3e-6
_KEPT_SPREADS = 16
_CHUNK = 2**21  # values in a temporary copy
# Dense arithmetic wins above this share of non-zeros, and is used while the dense copy stays small.
_DENSE_SHARE, _DENSE_VALUES = 0.1, 2**24


class Design:
    """Column (l − 1) · n_features + j at row r is features[j, lags + r − l], for l = 1..lags.

    `features` is (n_features, T), dense or sparse, and free of NaN. It must not change afterwards.
    """

    _streams = False
    """Whether even a product that needs no copy goes through the features a few at a time."""

    def __init__(self, features: Any, lags: int) -> None:
        self._take(_stored(features), lags)

    def _take(self, features: Any, lags: int) -> None:
        self.features = features
        self.lags = int(lags)
        self.n_features = self.features.shape[0]
        self.n_rows = self.features.shape[1] - self.lags
        self.n_columns = self.lags * self.n_features
        self.is_sparse = sparse.issparse(self.features)
        self._whole: Design | None = None
        self._gram: tuple[bytes, Array, Array] | None = None
        self._spreads: dict[bytes | None, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.features[:, : self.n_rows + self.lags], self.lags)

    def head(self, n_rows: int) -> "Design":
        """The first rows, as a design that shares this design's memory."""
        if not 0 <= n_rows <= self.n_rows:
            raise ValueError(f"A design of {self.n_rows} rows has no head of {n_rows} rows.")
        if n_rows == self.n_rows:
            return self
        part = object.__new__(type(self))
        for name, value in vars(self).copy().items():
            if not isinstance(getattr(type(self), name, None), cached_property):
                setattr(part, name, value)
        part.n_rows, part._whole, part._gram = int(n_rows), self._whole or self, None
        return part

    def release(self) -> None:
        """Say that the features which were just read are not needed for now. A `DesignFile` lets them go."""

    def in_turn(self, spans: Array, groups: Array, group_size: int = 1) -> Iterator[tuple[slice, Columns]]:
        """Ranges of targets, each with a view that has their columns.

        Target i needs groups[spans[i]:spans[i + 1]].
        """
        yield slice(0, len(spans) - 1), self.view

    def correlate(self, residuals: Array) -> Array:
        """R X, (B, n_rows) → (B, n_columns)."""
        return self._product(np.asarray(residuals, dtype=float), self.features)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Σ_r w x and Σ_r w x² for each column, (B, n_rows) → twice (B, n_columns)."""
        weights = np.asarray(weights, dtype=float)
        return self._product(weights, self.features), self._product(weights, self.features, power=2)

    def spreads(self, used: Array) -> Array:
        """Each column's standard deviation over the rows marked in `used`, (B, n_rows) → (B, n_columns).

        Every block of targets asks for the same few, so answers for a single set of rows are kept.
        """
        kept, key = (self._whole or self)._spreads, used.tobytes() if len(used) == 1 else None
        if key in kept:
            return kept[key]
        shares = used / np.maximum(used.sum(axis=1, keepdims=True), 1)
        mean, squares = self.moments(shares)
        variance = squares - mean**2
        for column in np.flatnonzero((variance < 1e-6 * squares).any(axis=0)):  # lost to cancellation
            deviations = self.columns(np.array([column])) - mean[:, column, None]
            variance[:, column] = (shares * deviations**2).sum(axis=1)
        spreads = np.sqrt(np.where(variance > 1e-22 * squares, variance, 0.0))
        if key is not None and len(kept) < _KEPT_SPREADS:
            kept[key] = spreads
        return spreads

    def predictor(self, coef: Any) -> Array:
        """A X′, (B, n_columns) → (B, n_rows). The coefficients may be sparse."""
        if coef.shape[1:] != (self.n_columns,):
            raise ValueError(f"Expected an array of shape (targets, {self.n_columns}), not {coef.shape}.")
        result = np.zeros((coef.shape[0], self.n_rows))
        if not self.is_sparse and not sparse.issparse(coef) and np.count_nonzero(coef) > coef.size / 10:
            for columns, values in self._pieces(self.features, float):
                result += coef[:, columns] @ values
        else:
            coef = sparse.csr_array(coef)
            for rows, view in self.in_turn(coef.indptr, coef.indices):
                products.combine(view, coef, rows, result)
        return result

    def columns(self, indices: Array) -> Array:
        """These columns as the rows of a dense array, (k, n_rows)."""
        picked = np.arange(self.n_columns)[np.asarray(indices, dtype=np.int64)]
        selector = (np.ones(len(picked)), picked, np.arange(len(picked) + 1))
        return self.predictor(sparse.csr_array(selector, shape=(len(picked), self.n_columns)))

    def screen(self, residuals: Array) -> Array:
        """R (X − `centres`) for float32 R: twice as fast as `correlate`, and good to about six digits."""
        return self._product(residuals, self._single[0])

    def sketch(self, residuals: Array) -> tuple[Array, float]:
        """`screen` or a faster 16-bit product, and its error bound in units of ‖r‖ √T `scales`."""
        length = self.features.shape[1]
        if self.is_sparse or not int16_product.is_faster(len(residuals), self.n_columns, length):
            return self.screen(residuals), FLOAT32_ERROR
        self._check(residuals)
        result = np.empty((len(residuals), self.n_columns), np.float32)
        int16_product.correlate_rounded((self._whole or self)._rounded, self.lags, residuals, result)
        return result, np.sqrt(length) / int16_product.NORM

    @cached_property
    def centres(self) -> Array:
        """What `screen` takes from each column: its mean, where that would swamp float32."""
        return np.tile(self._single[1], self.lags)

    @cached_property
    def scales(self) -> Array:
        """The root mean square of each column less its centre, or 1 where that is zero."""
        return np.tile(self._single[2], self.lags)

    def gram(self, used: Array) -> tuple[Array, Array]:
        """The columns' means and covariances over the rows marked in `used`. The last answer is kept."""
        key, kept = np.packbits(used).tobytes(), self._gram
        if kept is None or kept[0] != key:
            means = self.correlate(used[None])[0] / used.sum()
            gram = np.zeros((self.n_columns, self.n_columns))
            step = max(_CHUNK // self.n_columns, 1024)
            for low in range(0, self.n_rows, step):
                high = min(low + step, self.n_rows)
                window = self.features[:, low : high + self.lags]
                window = window.toarray() if self.is_sparse else window
                block = np.concatenate([window[:, s : s + high - low] for s in self._shifts], dtype=float)
                block -= means[:, None]
                block[:, ~used[low:high]] = 0
                gram += block @ block.T
                self.release()
            gram /= used.sum()
            self._gram = kept = key, means, gram
        return kept[1:]

    @cached_property
    def view(self) -> Columns:
        """The design in the form that kernels read."""
        return view_columns(self.features, self.lags, self.n_rows)

    @property
    def _shifts(self) -> range:
        """The time of row 0, lag by lag."""
        return range(self.lags - 1, -1, -1)

    @cached_property
    def _single(self) -> tuple[Any, Array, Array]:
        """The features for `screen`, their centres and their scales."""
        if self._whole is not None:
            return self._whole._single
        if self.is_sparse:
            return self.features, np.zeros(self.n_features), root_mean_squares(self.features)
        single, centres = centring(self.features)
        return single, centres, root_mean_squares(single)

    @cached_property
    def _rounded(self) -> int16_product.Rounded:
        return int16_product.round_rows(self._single[0], self._single[2])

    def _check(self, rows: Array) -> None:
        if rows.shape[1:] != (self.n_rows,):
            raise ValueError(f"Expected an array of shape (targets, {self.n_rows}), not {rows.shape}.")

    def _sources(self, features: Array) -> Iterator[slice]:
        """Ranges of the features that are small enough to copy."""
        step = max(_CHUNK // features.shape[1], 16)
        for low in range(0, self.n_features, step):
            yield slice(low, low + step)
            self.release()

    def _pieces(self, features: Array, dtype: Any, power: int = 1) -> Any:
        """Dense features as (range of columns, their values), with no large copy."""
        as_stored = features.dtype == dtype and power == 1 and not self._streams
        for rows in [slice(0, self.n_features)] if as_stored else self._sources(features):
            chunk = features[rows, : self.n_rows + self.lags].astype(dtype, copy=False)
            chunk = chunk if power == 1 else chunk**power
            for lag, shift in enumerate(self._shifts):
                first = lag * self.n_features + rows.start
                yield slice(first, first + len(chunk)), chunk[:, shift : shift + self.n_rows]

    def _product(self, rows: Array, features: Any, power: int = 1) -> Array:
        self._check(rows)
        if self.is_sparse:
            values = self.view.values if power == 1 else self.view.values**power
            values.flags.writeable = False
            return products.correlate_sparse(self.view._replace(values=values), rows)
        result = np.empty((len(rows), self.n_columns), rows.dtype)
        for columns, values in self._pieces(features, rows.dtype, power):
            np.matmul(rows, values.T, out=result[:, columns])
        return result


def centring(features: Array) -> tuple[Array, Array]:
    """Dense features in float32 less their centres, and those: the means, or 0 if no copy is needed."""
    means = features.mean(axis=1).astype(float)
    squares = np.einsum("jt,jt->j", features, features) / features.shape[1]
    if features.dtype == np.float32 and not np.any(means**2 > 0.99 * squares):
        return features, np.zeros(len(features))
    single = np.empty(features.shape, np.float32)
    return np.subtract(features, means[:, None], out=single, casting="same_kind"), means


def root_mean_squares(features: Any) -> Array:
    """Of each row, or 1 where that is zero."""
    length = features.shape[1]
    if sparse.issparse(features):
        squares = features.power(2).sum(axis=1) / length
    else:
        squares = np.einsum("jt,jt->j", features, features) / length
        if not ((squares > 1e-30) & (squares < np.inf)).all():  # beyond the range of float32, or flat
            squares = np.einsum("jt,jt->j", features, features, dtype=float) / length
    return np.sqrt(np.where(squares > 0, squares, 1.0), dtype=float)


def _stored(features: Any) -> Any:
    """The fastest form that keeps every value: float32 where that is exact, sparse where that pays."""
    if sparse.issparse(features):
        size = features.shape[0] * features.shape[1]
        if features.nnz < _DENSE_SHARE * size or size > _DENSE_VALUES:
            stored = sparse.csr_array(features, dtype=float)
            if not stored.has_canonical_format:
                stored = stored.copy()
                stored.sum_duplicates()
            stored.indices, stored.indptr = sparse.safely_cast_index_arrays(stored, np.int32)
            return stored
        features = features.toarray()
    features = np.asarray(features)
    if features.dtype != np.float32:
        with np.errstate(over="ignore"):
            for part in (features[:, :64], features):  # the first look spares most inexact data a copy
                single = np.ascontiguousarray(part, np.float32)
                if not np.array_equal(single, part):
                    return np.ascontiguousarray(features, float)
        return single
    return np.ascontiguousarray(features)
