"""Attributes as plain JSON values."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def plain(value: Any, non_finite: Callable[[float], Any] = lambda number: None) -> Any:
    """`value` as dicts, lists, strings, numbers and None. `non_finite` replaces NaN and infinities."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else non_finite(float(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item, non_finite) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, non_finite) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain((value.astype(str) if value.dtype.kind in "mM" else value).tolist(), non_finite)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
