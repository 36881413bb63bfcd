"""Long, orderly integer arrays as short text, so that a geometry stays small JSON."""

import base64
import zlib

import numpy as np

from glarp_dask._core.types import Array


def pack(values: Array) -> str:
    """Compress the differences between neighbours, which mostly repeat."""
    steps = np.diff(np.asarray(values, np.int64), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes())).decode()


def unpack(text: str) -> Array:
    return np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8"))
