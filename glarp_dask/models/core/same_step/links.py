"""Links within one step as records, as stored variables and as rows of a table of edges."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from glarp_dask._core.types import Array

STORED_FDR = 0.05
"""The false discovery rate of the links that a fit keeps."""
REASONS = ("none", "lagged parents", "skewness")
LINK = np.dtype(
    [(name, np.int32) for name in ("source", "target", "reason")]
    + [(name, float) for name in ("weight", "error", "p_value", "q_value")]
)
"""`weight` is the partial correlation, and `reason` says which of `REASONS` gave the direction."""


def link_variables(links: Array) -> dict[str, xr.Variable]:
    return {f"link_{name}": xr.Variable("link", links[name].copy()) for name in LINK.names or ()}


def stored_links(stored: xr.Dataset) -> Array:
    return np.rec.fromarrays([stored[f"link_{name}"].values for name in LINK.names or ()], dtype=LINK)


def possible_causes(links: Array, n_series: int) -> sparse.csr_array:
    """(target, source): the series that may act on each within a step. An undirected link goes both ways."""
    either = links[links["reason"] == 0]
    ends = np.r_[links["target"], either["source"]], np.r_[links["source"], either["target"]]
    return sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n_series, n_series))


def with_links(lagged: pd.DataFrame, links: Array, labels: Array) -> pd.DataFrame:
    """A table of `lagged` edges, tested or not, with a row for each link and in the same kind of order."""
    names, margin = pd.Index(labels), special.ndtri(0.975) * links["error"]
    rows = pd.DataFrame(
        {
            "source": names[links["source"]],
            "target": names[links["target"]],
            "lag": 0,
            "weight": links["weight"],
            "lower": np.maximum(links["weight"] - margin, -1),
            "upper": np.minimum(links["weight"] + margin, 1),
            "p_value": links["p_value"],
            "q_value": links["q_value"],
            "directed": links["reason"] > 0,
            "directed_by": np.array(REASONS)[links["reason"]],
        }
    )
    lagged = lagged.assign(directed=True, directed_by="time")
    table = pd.concat([lagged, rows[lagged.columns]], ignore_index=True)
    order = table["p_value"] if "p_value" in table else -table["weight"].abs()
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def link_facts(stored: xr.Dataset) -> dict[str, str]:
    """The summary's line, if the fit looked for links."""
    if "link_reason" not in stored:
        return {}
    counts = np.bincount(stored["link_reason"].values, minlength=len(REASONS))
    kinds = [
        f"{count:,} directed by {why}" for count, why in zip(counts[1:], REASONS[1:], strict=True) if count
    ]
    kinds += [f"{counts[0]:,} undirected"] * bool(counts[0])
    return {"same-step links": ", ".join([f"{counts.sum():,} at fdr {STORED_FDR}", *kinds])}
