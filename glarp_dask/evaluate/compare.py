"""Comparing many fits: their distances, who matches whom, and which go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from os import PathLike, fspath
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask.evaluate.distances import about_the_mean, cosines
from glarp_dask.evaluate.stored import StoredTables
from glarp_dask.evaluate.systems import systems_of
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import load

Fits = Sequence[Any] | Mapping[str, Any]


class CompareOptions(Options):
    distance: (
        Literal["fingerprint", "operator", "correlation", "signed_correlation", "amari", "maps"] | None
    ) = Field(
        default=None,
        description="The distance by which to match and cluster. Default: fingerprint, or operator for "
        "fewer than four fits.",
    )
    n_clusters: int | None = Field(
        default=None, ge=1, description="Number of clusters. Default: the one with the best silhouette."
    )


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(StoredTables):
    """What `compare` returns."""

    _kind = "comparison"

    distances: pd.DataFrame
    """A row for each pair of fits: `first, second`, then a column for each distance."""
    matching: pd.DataFrame
    """A row for each fit: its `nearest` and their `distance`; with `retest`, a one-to-one `assigned` too."""
    clusters: pd.DataFrame
    """`fit, cluster`, by average linkage."""
    distance: str
    """The column of `distances` on which the matching and the clusters rest."""

    def __repr__(self) -> str:
        lines = [
            f"Comparison of {len(self.clusters):,} fits by {self.distance} distance",
            f"  clusters  {self.clusters['cluster'].nunique():,}",
        ]
        if "retest" in self.matching:
            nearest, assigned = (
                int((self.matching[column] == self.matching["retest"]).sum())
                for column in ("nearest", "assigned")
            )
            lines.append(
                f"  retest    nearest for {nearest:,} of {len(self.matching):,}, "
                f"and assigned one to one for {assigned:,}"
            )
        return "\n".join(lines)


def compare(fits: Fits, *, retest: Fits | None = None, **options: Any) -> Comparison:
    """Compare LDS fits, or network fits, given as a list or a mapping of names, of fits or their paths.

    Each of `fits` is matched to the nearest other one or, with `retest`, to the nearest of those. If there
    are as many retests as fits, they are taken to be in the same order. A fit with `subjects` counts as one
    fit for each. The options are `distance` and `n_clusters`.

    Only the series that all fits have are used. The distances compare these:

    - `correlation`: The columns of A: log(n / Σ |correlation|) over the best pairing. States are first given
      the same order and signs by their maps.
    - `signed_correlation`: The same with signed correlations, which is equation 18 of the MR. SID paper.
      Listed only if it is the chosen `distance`.
    - `amari`: The same matrices: the Amari error, averaged over both directions. Empty if one is singular.
    - `maps`: The columns of C, like `correlation`.
    - `operator`: C A C⁺, which no rotation affects, or a network's weights: 1 − cosine.
    - `fingerprint`: C A C⁺, C C⁺ and the signal's covariance together, or a network's weights, less their
      average over the fits. It needs four fits, depends on which they are, and is the default for matching.

    As soon as one of the fits comes from `transform`, the `subject_maps` stand for the maps.
    """
    chosen = CompareOptions(**options)
    first, second = _named(fits, "fit"), {} if retest is None else _named(retest, "retest")
    if not first or (retest is not None and not second):
        raise InputError("There are no fits to compare." if not first else "`retest` holds no fits.")
    second = {f"{name} (retest)" if name in first else name: fit for name, fit in second.items()}
    systems = systems_of(first | second)
    names, count = np.array(systems.names, dtype=object), len(systems.names)
    if count < 2:
        raise InputError("Give at least two fits to compare, or one with several `subjects`.")

    alike = {"operator": systems.operator_cosines()}
    if count >= 4:
        alike["fingerprint"] = cosines(about_the_mean(systems.fingerprint_cosines(alike["operator"])))
    left, right = np.array(list(combinations(range(count), 2))).T
    table = pd.DataFrame([systems.between(*pair) for pair in zip(left, right, strict=True)])
    table = table.assign(**{name: np.clip(1 - matrix[left, right], 0, 2) for name, matrix in alike.items()})
    distance = chosen.distance or list(alike)[-1]
    if distance != "signed_correlation":  # a column on request, so that tables keep their released form
        table = table.drop(columns="signed_correlation", errors="ignore")
    if distance not in table or not np.isfinite(table[distance]).all():
        usable = name_some(table.columns[np.isfinite(table).all()])
        raise InputError(
            f"The distance {distance!r} is not defined for all of these fits. Use one of {usable}."
        )
    square = np.zeros((count, count))
    square[left, right] = square[right, left] = table[distance]
    n_first = sum(source in first for source in systems.sources)
    return Comparison(
        pd.concat([pd.DataFrame({"first": names[left], "second": names[right]}), table], axis=1),
        _matching(square, names, n_first),
        pd.DataFrame({"fit": names, "cluster": _clusters(square, chosen.n_clusters)}),
        distance,
    )


def _named(fits: Fits, kind: str) -> dict[str, Fit]:
    given = [fits] if isinstance(fits, Fit | str | PathLike) else fits
    named: dict[str, Any] = {}
    for key, item in given.items() if isinstance(given, Mapping) else enumerate(given):
        is_path = isinstance(item, str | PathLike)
        name = str(key) if isinstance(given, Mapping) else fspath(item) if is_path else f"{kind} {key}"
        if name in named:
            raise InputError(f"{name} is listed twice. Give each fit once.")
        named[name] = load(item) if is_path else item
    return named


def _matching(square: Array, names: Array, n_first: int) -> pd.DataFrame:
    from scipy.optimize import linear_sum_assignment

    has_retest = n_first < len(names)
    others = names[n_first:] if has_retest else names
    gaps = square[:n_first, n_first:] if has_retest else square + np.diag(np.full(len(names), np.inf))
    table = pd.DataFrame(
        {"fit": names[:n_first], "nearest": others[gaps.argmin(axis=1)], "distance": gaps.min(axis=1)}
    )
    if has_retest:
        rows, columns = linear_sum_assignment(gaps)
        table["assigned"] = pd.Series(others[columns], index=rows)
        if gaps.size > 1 and np.ptp(gaps) < 1e-12:  # the assignment would merely repeat the order given
            warn("All pairs are equally far apart, so none is assigned. Choose another `distance`.")
            table["assigned"] = None
        if len(others) == n_first:
            table["retest"] = others
    return table


def _clusters(square: Array, n_clusters: int | None) -> Array:
    from scipy.cluster.hierarchy import cut_tree, linkage
    from scipy.spatial.distance import squareform
    from sklearn.metrics import silhouette_score

    if n_clusters and n_clusters > len(square):
        raise InputError(f"There are {n_clusters:,} clusters but only {len(square):,} fits. Ask for fewer.")
    # Column k of the cuts has n − k clusters.
    cuts = cut_tree(linkage(squareform(square), "average")).T
    if n_clusters or len(square) < 3:
        return cuts[len(square) - (n_clusters or 1)]
    return max(cuts[-2:0:-1], key=lambda labels: silhouette_score(square, labels, metric="precomputed"))
