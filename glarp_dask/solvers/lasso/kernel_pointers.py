"""Kernels as values, so that a kernel can call one of another module.

A direct call would copy the callee into the caller's cache, which then goes stale when the callee changes.
A call through a pointer does not, and it lets one compiled solver serve every family.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso import quadratic

VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
INDICES = types.int64[::1]
PENALTY = types.NamedTuple((INDICES, VECTOR, VECTOR, VECTOR), quadratic.Penalty)


def writable(values: Any) -> Array:
    """The one kind of float array that kernels take: any other would be compiled for afresh."""
    return np.require(np.asarray(values), float, ["C", "A", "W"])


@cache
def pointer(function: Any, *argument_types: Any, returns: Any = None) -> Any:
    """The kernel, compiled for these types, as an argument for other kernels."""
    function.compile(argument_types if returns is None else returns(*argument_types))
    return types.CompileResultWAP(function.overloads[argument_types])


class QuadraticRoutines(NamedTuple):
    violations: Any
    strongest: Any
    minimise: Any


@cache
def quadratic_routines() -> QuadraticRoutines:
    return QuadraticRoutines(
        pointer(quadratic.violations, VECTOR, VECTOR, PENALTY, VECTOR, VECTOR),
        pointer(quadratic.strongest, VECTOR, types.float64, types.int64),
        pointer(quadratic.minimise, MATRIX, VECTOR, VECTOR, PENALTY, VECTOR, types.int64),
    )
