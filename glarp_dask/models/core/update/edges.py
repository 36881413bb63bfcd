"""The edges that came and went between two fits."""

from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.models.core.update.earlier import Earlier

_KEYS = ("subject", "source", "target", "lag")


def changed_edges(earlier: Earlier, fit: Any) -> tuple[pd.DataFrame, int | None]:
    """The table of `Changes.edges`, and how many edges there were before."""
    nothing = pd.DataFrame({"change": np.zeros(0, object)}), None
    if not hasattr(fit, "edges"):
        return nothing
    try:
        with collect_warnings(quiet=True):
            before, after = earlier.fit.edges(), fit.edges()
    except InputError as error:
        warn(f"The edges are not compared with the earlier fit's. {error}")
        return nothing
    if "state" in earlier.stored.dims:
        before = _in_new_states(before, earlier, fit)
    keys = [name for name in _KEYS if name in before and name in after]
    old, new = (_identities(table, keys, getattr(fit, "_has_kernels", False)) for table in (before, after))
    came, went = _not_among(new, old), _not_among(old, new)
    columns = {"change": np.repeat(np.array(["came", "went"], object), [came.sum(), went.sum()])}
    for name in (*keys, "weight"):
        values = np.concatenate([after[name].to_numpy()[came], before[name].to_numpy()[went]])
        # The two fits may have labels of different types.
        columns[name] = values.astype(str).astype(object) if values.dtype == object else values
    return pd.DataFrame(columns), len(before)


def _identities(edges: pd.DataFrame, keys: list[str], has_kernels: bool) -> list[tuple[str, ...]]:
    """With kernels an edge stays the same when its peak moves to another lag."""
    columns = {name: edges[name].to_numpy() for name in keys}
    if has_kernels:
        columns["lag"] = columns["lag"] > 0
    return list(zip(*(map(str, values.tolist()) for values in columns.values()), strict=True))


def _not_among(edges: list[tuple[str, ...]], others: list[tuple[str, ...]]) -> Array:
    known = set(others)
    return np.array([edge not in known for edge in edges], bool)


def _in_new_states(edges: pd.DataFrame, earlier: Earlier, fit: Any) -> pd.DataFrame:
    """States are numbered by their strength, which can change. Each is known again by its map."""
    from scipy.optimize import linear_sum_assignment

    old, new = np.nan_to_num(earlier.by_series("loadings")), np.nan_to_num(fit.loadings.values)
    sizes = np.outer(np.linalg.norm(old, axis=0), np.linalg.norm(new, axis=0))
    ours, theirs = linear_sum_assignment(np.abs(old.T @ new) / np.maximum(sizes, 1e-300), maximize=True)
    names = dict(zip(earlier.stored["state"].values[ours], fit.loadings["state"].values[theirs], strict=True))
    return edges.assign(source=edges["source"].map(names), target=edges["target"].map(names))
