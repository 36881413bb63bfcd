"""Options that give a value for pairs of series: `allowed_edges` and `penalty_weights`."""

from collections.abc import Sequence
from os import PathLike, fspath
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator, Field
from scipy import sparse

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.options import FILE
from glarp_dask._core.types import Array

_END_NAMES = (("source", "target"), ("from", "to"), ("sender", "recipient"))


def as_pair_table(given: Any) -> Any:
    """A matrix (target, source), or a list (pair) with `source` and `target` coordinates."""
    if given is None:
        return None
    if isinstance(given, str | PathLike):
        given = _read(fspath(given))
    if isinstance(given, xr.DataArray):
        if {"target", "source"} <= set(given.dims):
            return given.transpose(..., "target", "source")
        return given if "pair" in given.dims else as_pair_table(given.values)
    if sparse.issparse(given):
        entries = sparse.coo_array(given)
        entries.eliminate_zeros()
        return _listed(entries.data, entries.col, entries.row).assign_attrs(size=entries.shape[0])
    if isinstance(given, list | tuple | set) and all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in given
    ):
        given = pd.DataFrame(list(given), columns=["source", "target"])
    if isinstance(given, pd.DataFrame):
        return _from_frame(given)
    matrix = np.asarray(given, dtype=float)
    if matrix.ndim not in (2, 3):
        raise ValueError("should be a (target, source) matrix or a table with the columns source and target")
    return xr.DataArray(matrix, dims=("lag", "target", "source")[-matrix.ndim :])


PairTable = Annotated[Any, BeforeValidator(as_pair_table), FILE]
"""A (target, source) matrix, a table or list of (source, target) pairs, or a file with either."""

AllowedEdges = Annotated[
    PairTable,
    Field(
        description="The only pairs that may have an edge: a matrix, or a source,target table "
        "(which leaves a series' own past allowed)."
    ),
]


if TYPE_CHECKING:  # what a caller may give, which is more than what is kept
    Names = Sequence[str | int]
else:
    Names = Annotated[
        tuple[str | int, ...],
        BeforeValidator(lambda given: np.atleast_1d(np.asarray(given, dtype=object)).tolist()),
    ]

Targets = Annotated[Names | None, Field(description="Fit only these series; all still act as sources.")]


def target_positions(targets: Names | None, labels: pd.Index) -> Array:
    """Where the option `targets` stands in `labels`."""
    found = np.arange(len(labels)) if targets is None else positions(targets, labels, "targets")
    if len(set(found)) < max(1, len(found)):
        raise InputError(
            f"`targets` should name each series once, but it has {name_some(targets or ()) or 'none'}."
        )
    return found


def warn_of_doubtful_matrix(allowed: xr.DataArray | None, labels: pd.Index) -> None:
    """Say how `allowed_edges` was understood, if it looks like an adjacency or like orders or distances."""
    if allowed is None:
        return
    if "pair" not in allowed.dims and allowed.shape[-2:] == (len(labels),) * 2:
        own = np.diagonal(pair_values(allowed, labels, "allowed_edges"), axis1=-2, axis2=-1)
        if not own.any():
            warn(
                "`allowed_edges` has zeros on its diagonal, so no series may depend on its own past. "
                "To allow that, put ones on the diagonal."
            )
    if "pair" not in allowed.dims and len(sizes := np.unique(allowed.values[allowed.values > 0])) > 1:
        warn(
            f"`allowed_edges` has values from {sizes[0]:g} to {sizes[-1]:g}, and every one that is not 0 "
            f"allows an edge: {(allowed.values > 0).mean():.0%} of the pairs. If they are orders of "
            "neighbours or distances, give a matrix of 0 and 1, such as `orders <= 1`."
        )


def pair_values(table: xr.DataArray, labels: pd.Index, option: str, targets: Array | None = None) -> Any:
    """The table in the order of `labels`: CSR (series, series) for a list, else dense (..., series, series).

    An unlabelled matrix may have a row for each of `targets` only.
    """
    size = len(labels)
    if "pair" in table.dims:
        ends = [table[end].values for end in ("target", "source")]
        if "size" not in table.attrs:
            ends = [positions(names, labels, option) for names in ends]
        elif table.attrs["size"] != size:
            raise InputError(f"`{option}` is for {table.attrs['size']:,} series, but the data have {size:,}.")
        first = np.unique(np.transpose(ends), axis=0, return_index=True)[1]
        return sparse.csr_array((table.values[first], (ends[0][first], ends[1][first])), shape=(size, size))
    rows, columns = (
        positions(table[end].values, labels, option) if end in table.coords else np.arange(size)
        for end in ("target", "source")
    )
    if "target" not in table.coords and targets is not None and table.shape[-2] == len(targets) < size:
        rows = targets
    if table.shape[-2:] != (len(rows), size) or len(columns) != size:
        raise InputError(
            f"`{option}` has the shape {table.shape}, but the data have {size:,} series. "
            "Give a row for each target and a column for each source."
        )
    matrix = np.zeros((*table.shape[:-2], size, size))
    matrix[..., rows[:, None], columns] = table.values
    return matrix


def positions(names: Any, labels: pd.Index, option: str) -> Array:
    """Where each of `names` stands in `labels`. They are compared as text, as files and flags give them."""
    names = pd.Index(names).astype(str)
    found = labels.astype(str).get_indexer(names)
    if (found < 0).any():
        raise InputError(
            f"`{option}` names {name_some(names[found < 0].unique())}, but the data have no such series. "
            f"They have {name_some(labels)}."
        )
    return found


def _read(path: str) -> Any:
    if not path.endswith((".mtx", ".npy")):
        from glarp_dask.data.readers.tables.frames import read_frame

        return read_frame(path)
    from scipy.io import mmread

    try:
        return mmread(path) if path.endswith(".mtx") else np.load(path, allow_pickle=False)
    except (OSError, EOFError) as error:
        raise ValueError(f"should be a readable matrix file ({error})") from error


def _from_frame(frame: pd.DataFrame) -> xr.DataArray:
    columns = {str(name).lower(): name for name in frame.columns}
    for source, target in _END_NAMES:
        if source in columns and target in columns:
            weight = frame[columns["weight"]] if "weight" in columns else np.ones(len(frame))
            ends = (frame[columns[end]].astype(str).to_numpy(object) for end in (source, target))
            return _listed(np.asarray(weight, dtype=float), *ends)
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    if not all(pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes):
        raise ValueError("should have the columns source and target, or be a matrix of numbers")
    axes = {"target": frame.index, "source": frame.columns}
    named = {
        end: axis.astype(str).to_numpy(object)
        for end, axis in axes.items()
        if not isinstance(axis, pd.RangeIndex)
    }
    return xr.DataArray(frame.to_numpy(float), named, dims=("target", "source"))


def _listed(values: Array, source: Array, target: Array) -> xr.DataArray:
    return xr.DataArray(
        values.astype(float), {"source": ("pair", source), "target": ("pair", target)}, "pair"
    )


def allowed_columns(allowed: Any, targets: slice, usable: Array, lags: int) -> Array:
    """Booleans (target, lag · series), from a sparse (series, series) table or None."""
    pairs = usable[targets, None] & usable
    return np.tile(pairs if allowed is None else pairs & allowed[targets].toarray(), lags)
