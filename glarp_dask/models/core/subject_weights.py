"""The form in which models hand each subject's unshrunken weights to a group test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array


def weights_dataset(found: Sequence[tuple[Array, Array, int]], subjects: Any, labels: Any) -> xr.Dataset:
    """From each subject's weights and variances (target, lag · source), and the steps behind them."""
    weights, variances, steps = map(np.array, zip(*found, strict=True))
    shape, dims = (len(found), len(labels), -1, len(labels)), ("subject", "target", "lag", "source")
    dataset = xr.Dataset(
        {
            "weight": (dims, weights.reshape(shape)),
            "variance": (dims, variances.reshape(shape)),
            "steps": ("subject", steps),
        },
        {"subject": np.array([str(name) for name in subjects], object), "target": labels, "source": labels},
    )
    lags = np.arange(1, dataset.sizes["lag"] + 1)
    return dataset.assign_coords(lag=lags).transpose("subject", "lag", "target", "source")
