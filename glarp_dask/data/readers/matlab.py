"""The variables of MATLAB files. Version 7.3 is HDF5, with every array's axes in reverse."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import require_memory
from glarp_dask._core.opening import open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.readers.stored import Stored

_NUMBERS = ("double", "single", "logical", "int", "uint")


@contextmanager
def matlab_arrays(path: str) -> Iterator[dict[str, Stored]]:
    """The fields of a struct are named `struct.field`."""
    with open_binary(path) as stream:
        if not stream.read(10).startswith(b"MATLAB 7.3") and not _is_hdf5(stream):
            from scipy.io import loadmat

            stream.seek(0)
            yield dict(_fields(loadmat(stream, simplify_cells=True)))
            return
        import h5py

        with h5py.File(stream) as file:
            yield dict(_variables(file, path))


def _is_hdf5(stream: Any) -> bool:
    marks = [(stream.seek(offset), stream.read(4))[1] for offset in (0, 512)]
    return b"\x89HDF" in marks


def _fields(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Stored]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif hasattr(value, "shape"):
            yield prefix + name, Stored(value.shape, value.dtype.kind in "biuf", lambda value=value: value)  # type: ignore[misc]


def _class(node: Any) -> str:
    return str(np.ravel(node.attrs.get("MATLAB_class", "double")).astype(str)[0])


def _variables(group: Any, path: str, prefix: str = "") -> Iterator[tuple[str, Stored]]:
    for name, node in group.items():
        if name.startswith("#") or node is None:  # MATLAB keeps the contents of cells and objects there
            continue
        if "MATLAB_sparse" in node.attrs:
            shape = int(np.ravel(node.attrs["MATLAB_sparse"])[0]), len(node["jc"]) - 1
            is_real = "data" not in node or node["data"].dtype.kind in "biuf"
            yield prefix + name, Stored(shape, is_real, partial(_sparse, node, shape))
        elif hasattr(node, "items"):
            yield from _variables(node, path, f"{prefix}{name}.")
        else:
            is_empty = bool(node.attrs.get("MATLAB_empty"))
            is_numeric = node.dtype.kind in "biuf" and _class(node).startswith(_NUMBERS) and not is_empty
            shape = (0, 0) if is_empty else node.shape[::-1]
            yield prefix + name, Stored(shape, is_numeric, partial(_loaded, node, prefix + name, path))


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    """Compressed columns. An array of zeros has no values and no row numbers."""
    from scipy import sparse

    if "data" not in group:
        return sparse.csc_array(shape)
    values, rows, starts = (group[name][()].ravel() for name in ("data", "ir", "jc"))
    array = sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
    array.check_format()
    return array


def _loaded(node: Any, name: str, path: str, *, in_cell: bool = False) -> Array:
    """Numbers as they are, rows of characters as text, and cells that each hold one name or number."""
    unsuitable = InputError(
        f"{path}: {name!r} is a MATLAB {'cell array of arrays' if in_cell else _class(node)}, which is not "
        "read. Save names with cellstr, and numbers as a plain array."
    )
    if "MATLAB_object_decode" in node.attrs or not hasattr(node, "dtype"):
        raise unsuitable
    if node.attrs.get("MATLAB_empty"):  # it stores its shape in place of values
        return np.array([""]) if in_cell else np.empty((0, 0))
    if in_cell and (node.dtype.kind == "O" or (node.size > 1 and _class(node) != "char")):
        raise unsuitable
    require_memory(node.nbytes, f"loading {path}", "Save it in parts, and read them as segments.")
    values = np.asarray(node[()]).T
    if _class(node) == "char":
        rows = np.atleast_2d(values).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if values.dtype.kind != "O":
        return values
    if all(isinstance(cell, bytes) for cell in values.flat):
        return np.char.decode(values.astype(bytes), "utf-8", "replace")
    cells = [_loaded(node.file[cell], name, path, in_cell=True).flat[0] for cell in values.flat]
    return np.array(cells).reshape(values.shape)
