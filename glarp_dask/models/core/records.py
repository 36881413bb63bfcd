"""Records of arrays: joining those of several blocks of series, and packing them into checkpoint states.

A record is a named tuple or a dataclass. Its fields are arrays, numbers, CSR matrices or further records.
"""

from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np
from scipy import sparse

from glarp_dask.engine.checkpoints import State

Record = TypeVar("Record")

_CSR_PARTS = ("data", "indices", "indptr", "shape")


def join_blocks(parts: Sequence[Record]) -> Record:
    """Join the blocks' arrays along their first axis, also inside records, tuples and dictionaries."""
    return _join(parts)


def _join(parts: Sequence[Any]) -> Any:
    first, kind = parts[0], parts[0].__class__
    if names := _fields(kind):
        return kind(*(_join([getattr(part, name) for part in parts]) for name in names))
    if isinstance(first, dict):
        return {name: _join([part[name] for part in parts]) for name in first}
    if isinstance(first, tuple):
        return tuple(map(_join, zip(*parts, strict=True)))
    return sparse.vstack(parts, format="csr") if sparse.issparse(first) else np.concatenate(parts)


def pack(name: str, value: Any) -> State:
    """A record or a CSR matrix as the plain arrays that a checkpoint holds, with keys like "name.field"."""
    if not (parts := _CSR_PARTS if sparse.issparse(value) else _fields(value.__class__)):
        return {name: value}
    return {
        key: array for part in parts for key, array in pack(f"{name}.{part}", getattr(value, part)).items()
    }


def unpack(name: str, kind: type[Record], state: State) -> Record:
    """The value of that `kind` which `pack` has put into `state` under `name`."""
    make: Any = kind
    if f"{name}.indptr" in state:
        *arrays, shape = (state[f"{name}.{part}"] for part in _CSR_PARTS)
        return sparse.csr_array(tuple(arrays), shape=tuple(shape))
    if fields := _fields(make):
        return make(*(unpack(f"{name}.{field}", hint, state) for field, hint in fields.items()))
    # A number comes back from a checkpoint as an array without axes.
    return make(state[name]) if kind in (int, float) else state[name]


@cache
def _fields(kind: Any) -> dict[str, Any]:
    """The types of a record's fields, by name. Any other kind of value has none."""
    return get_type_hints(kind) if is_dataclass(kind) or hasattr(kind, "_fields") else {}
