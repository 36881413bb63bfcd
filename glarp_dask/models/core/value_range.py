"""What every model does with infinite values, and with values too large or too small to square."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, checking_lazy_blocks, series_blocks, series_slices
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.records import join_blocks

Outcome = TypeVar("Outcome")

_LARGEST = 1e35  # the solvers keep float32 copies, which end at 3e38
_LARGEST_SINGLE = 1e8  # float32 data must also bear fourth powers


class _UnusualValues(InputError):
    """A block of lazy data has values that `in_range` has to see."""


def on_values_in_range(
    work: Callable[[xr.DataArray], Outcome], data: xr.DataArray, *, any_size: bool
) -> Outcome:
    """`work(in_range(data))`, without a pass of its own over lazy data that turn out to be ordinary.

    Their blocks are checked as `work` reads them, and it starts again if one of them is unusual.
    """
    if data.chunks is not None and data.dtype.kind == "f":
        try:
            with checking_lazy_blocks(_stop_if_unusual):
                return work(data)
        except _UnusualValues:
            pass
    return work(in_range(data, any_size=any_size))


def in_range(data: xr.DataArray, *, any_size: bool = False, training: bool = True) -> xr.DataArray:
    """`data` with NaN for infinities, and as float64 if float32 cannot square them. Lazy data stay lazy.

    Unless `any_size` will do, values that are too large are refused, and so are tiny `training` series.
    """
    if data.dtype.kind != "f":
        return data
    if data.chunks is None:
        parts = [_survey(data.values[:, columns]) for columns in series_slices(data.shape)]
    else:
        parts = map_blocks(_survey_block, series_blocks(data.data), label="Checking")
    has_infinite, size = join_blocks(parts)
    labels = data.indexes["series"]
    if not any_size and (huge := size > _LARGEST).any():
        raise InputError(
            f"The series {name_some(labels[huge])} have values as large as {size.max():.3g}, and models take "
            f"up to {_LARGEST:g}. If that is a code for missing, make it NaN; if not, change the units."
        )
    if not any_size and training and (tiny := (size > 0) & (size < 1 / _LARGEST)).any():
        raise InputError(
            f"The series {name_some(labels[tiny])} have no value larger than {size[tiny].max():.3g}, and "
            f"models need at least {1 / _LARGEST:g}. Change the units, or leave those series out."
        )
    if has_infinite.any():
        warn(f"These series hold infinite values, which count as missing: {name_some(labels[has_infinite])}.")
        data = data.copy(data=np.where(np.isinf(data.data), np.nan, data.data))
    return data.astype(float) if data.dtype != float and _beyond(size, _LARGEST_SINGLE) else data


def _survey(values: Array) -> tuple[Array, Array]:
    """For each series: whether it has an infinity, and its largest finite size, or 1 if that is ordinary."""
    has_infinite, size = np.zeros(values.shape[1], bool), np.ones(values.shape[1])
    # One quick pass clears nearly every series that has no gap.
    with np.errstate(over="ignore"):
        squares = np.einsum("ts,ts->s", values, values).astype(float)
    doubtful = np.flatnonzero(
        ~((squares > len(values) / _LARGEST_SINGLE**2) & (squares < _LARGEST_SINGLE**2))
    )
    sizes = np.abs(values[:, doubtful])
    infinite = np.isinf(sizes)
    sizes[infinite] = 0
    has_infinite[doubtful], size[doubtful] = infinite.any(axis=0), np.fmax.reduce(sizes, axis=0, initial=0)
    return has_infinite, size


def _survey_block(block: SeriesBlock) -> tuple[Array, Array]:
    return _survey(block.load())


def _beyond(size: Array, largest: float) -> bool:
    return bool(((size > largest) | ((size > 0) & (size < 1 / largest))).any())


def _stop_if_unusual(values: Array) -> None:
    has_infinite, size = _survey(values)
    if has_infinite.any() or _beyond(size, _LARGEST if values.dtype == float else _LARGEST_SINGLE):
        raise _UnusualValues("The data have infinite, huge or tiny values.")
