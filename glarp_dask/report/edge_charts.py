"""Edges as intervals, as curves over their lags and as a matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from glarp_dask._core.types import Array
from glarp_dask.report.charts import INK, WARM, entitle, matrix_figure, panels, short


def edge_name(edge: Mapping[Any, Any], most: int = 24) -> str:
    arrow = "→" if edge.get("directed", True) else "–"
    return f"{short(edge['source'], most)} {arrow} {short(edge['target'], most)}"


def intervals_figure(edges: pd.DataFrame, label: str, level: float = 1.0) -> Figure:
    """A row for each edge: its `weight` from `lower` to `upper`, in red if its `q_value` ≤ `level`."""
    figure, (axes,) = panels(1, height=0.7 + 0.24 * len(edges))
    places, colours = np.arange(len(edges)), np.where(edges["q_value"] <= level, WARM, "0.5")
    axes.axvline(0, color="0.8", lw=1)
    axes.hlines(places, edges["lower"], edges["upper"], list(colours))
    axes.scatter(edges["weight"], places, s=20, c=list(colours), zorder=3)
    names = [
        edge_name(edge)
        + "".join(f", {key} {short(edge[key], 16)}" for key in ("lag", "subject") if key in edge)
        for edge in edges.to_dict("records")
    ]
    axes.set_yticks(places, names, parse_math=False)
    axes.set_ylim(len(edges) - 0.5, -0.5)
    axes.set_xlabel(short(label, 100), parse_math=False)
    return figure


def lag_curves_figure(pairs: pd.DataFrame, curves: Array, tested: pd.DataFrame) -> Figure:
    """A panel for each pair, with its row of `curves` (pair, lag) and the intervals of its `tested` edges."""
    figure, every = panels(len(pairs), height=1.9)
    lags = np.arange(1, curves.shape[1] + 1)
    for axes, pair, curve in zip(every, pairs.to_dict("records"), curves, strict=True):
        axes.axhline(0, color="0.8", lw=1)
        axes.plot(lags, curve, "o-" if len(lags) < 20 else "-", color=INK, ms=3)
        own = tested[(tested["source"] == pair["source"]) & (tested["target"] == pair["target"])]
        if len(own):
            axes.vlines(own["lag"], own["lower"], own["upper"], color=WARM)
            axes.plot(own["lag"], own["weight"], "o", color=WARM, ms=4)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        entitle(axes, edge_name(pair, 18))
    every[-1].set_xlabel("lag")
    every[0].set_ylabel("weight")
    return figure


def pair_matrix_figure(pairs: pd.DataFrame, labels: pd.Index, label: str, marked: pd.DataFrame) -> Figure:
    """The `weight` of `pairs` by target and source, with no diagonal and a dot on the `marked` pairs."""

    def cells(edges: pd.DataFrame) -> tuple[Array, Array]:
        return labels.get_indexer(pd.Index(edges["target"])), labels.get_indexer(pd.Index(edges["source"]))

    weights = np.zeros((len(labels), len(labels)))
    weights[cells(pairs)] = pairs["weight"]
    np.fill_diagonal(weights, np.nan)
    matrix = pd.DataFrame(weights, labels.rename("target"), labels.rename("source"))
    figure = matrix_figure(matrix, label, signed=True)
    figure.axes[0].set_facecolor("0.75")
    rows, columns = cells(marked)
    figure.axes[0].scatter(
        columns, rows, s=np.clip(900 / len(labels), 12, 20), c="black", edgecolors="white", lw=0.4
    )
    return figure
