"""The one way in which inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
# numba's isfinite tests x − x, which reordering can fold to zero: in a kernel, write abs(x) < np.inf.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk where that is possible.

    numba does not notice edits to a callee in another file, so a kernel calls only kernels of its own module.
    """
    settings: Any = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH} | options

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # neither the package nor the home directory is writable
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily
