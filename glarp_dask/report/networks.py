"""The picture of a network."""

from typing import Any, Literal

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from glarp_dask.models.core.fit import counted
from glarp_dask.report.charts import INK, WARM, short
from glarp_dask.report.maps import north_stretch

NODE = "#f3efe6"
_MOST_NAMED_PLACES = 40
Kind = Literal["tested", "estimated"]
_EDGES = {"tested": "a tested edge", "estimated": "an estimated weight"}


def strongest_pairs(edges: pd.DataFrame, most: int) -> pd.DataFrame:
    """`source, target, weight` for pairs of different series, each at its strongest lag, strongest first.

    Where `edges` has the column `directed`, undirected links stay apart from the rest.
    """
    between = edges[edges["source"] != edges["target"]]
    keys = [name for name in ("source", "target", "directed") if name in edges]
    ranked = between.sort_values("weight", key=np.abs, ascending=False, kind="stable")
    return ranked.drop_duplicates(keys)[[*keys, "weight"]].head(most)


def _title(pairs: pd.DataFrame, edges: pd.DataFrame, kind: Kind, noun: str) -> str:
    n_pairs = len(strongest_pairs(edges, len(edges)))
    some = f"The strongest {len(pairs):,} of " * (len(pairs) < n_pairs)
    return f"{some}{counted(n_pairs, 'pair')} of {noun} with {_EDGES[kind]}"


def network_figure(
    edges: pd.DataFrame, most: int = 60, noun: str = "series", kind: Kind = "tested"
) -> Figure:
    """The strongest edges as arrows between named nodes, whose size grows with their outgoing weight."""
    pairs = strongest_pairs(edges, most)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.subplots()
    axes.set_axis_off()
    if pairs.empty:
        figure.set_figheight(0.9)
        axes.text(0.5, 0.5, f"No edges between {noun}", ha="center")
        return figure
    places = _layout(nx.from_pandas_edgelist(pairs))
    figure.set_figheight(min(6.5, 1.6 + 0.45 * len(places)))
    outgoing = pairs["weight"].abs().groupby(pairs["source"]).sum().reindex(list(places), fill_value=0)
    areas = 170 + 330 * outgoing / outgoing.max()
    across, up = np.transpose(list(places.values()))
    axes.scatter(across, up, s=areas, c=NODE, edgecolors="0.45", linewidths=0.7, zorder=2)
    for node, (x, y) in places.items():
        axes.text(x, y, short(node, 20), ha="center", va="center", size=7, parse_math=False, zorder=3)
    draw_arrows(axes, pairs, places, 10, kind)
    axes.set_title(_title(pairs, edges, kind, noun), loc="left")
    return figure


def places_figure(
    edges: pd.DataFrame, places: pd.DataFrame, most: int = 120, kind: Kind = "tested"
) -> Figure:
    """The strongest edges as arrows on a map. `places` has a row for each series: east, then north."""
    places = places.dropna()
    pairs = strongest_pairs(
        edges[edges["source"].isin(places.index) & edges["target"].isin(places.index)], most
    )
    (east, x), (north, y) = places.items()
    stretch = north_stretch(str(north), y.to_numpy())
    shape = np.clip(np.nan_to_num(stretch * np.ptp(y) / max(np.ptp(x), 1e-9)), 0.4, 1.1)
    figure = Figure(figsize=(9, 1 + 7 * shape), layout="constrained")
    axes = figure.subplots()
    axes.scatter(x, y, s=np.clip(4000 / len(x), 2, 40), c="0.55", linewidths=0)
    axes.set(xlabel=east, ylabel=north)
    axes.set_aspect(stretch, "datalim")
    ends = pd.unique(pairs[["source", "target"]].to_numpy().ravel())[: _MOST_NAMED_PLACES // 2]
    for name, *place in (places if len(places) <= _MOST_NAMED_PLACES else places.loc[ends]).itertuples():
        axes.annotate(short(name, 20), place, (4, 4), textcoords="offset points", size=8, parse_math=False)
    if len(pairs):
        draw_arrows(axes, pairs, {name: place for name, *place in places.itertuples()}, 2, kind)
    axes.set_title(_title(pairs, edges, kind, "places"), loc="left")
    return figure


def draw_arrows(axes: Axes, pairs: pd.DataFrame, places: Any, clearance: float, kind: Kind) -> None:
    """An arrow for each row, from `places[source]` to `places[target]`, as wide as its weight is large.

    An undirected link has no head.
    """
    largest = pairs["weight"].abs().max()
    rows = pairs.reindex(columns=["source", "target", "weight", "directed"], fill_value=True)
    for source, target, weight, directed in rows.itertuples(index=False):
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            arrowstyle="-|>" if directed else "-",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=9,
            shrinkA=clearance,
            shrinkB=clearance,
            linewidth=0.4 + 2 * abs(weight) / largest,
            color=WARM if weight > 0 else INK,
            alpha=0.8 if kind == "tested" else 0.45,
            linestyle="-" if kind == "tested" else "--",
        )
        axes.add_patch(arrow)
    signs = {"raises": (WARM, pairs["weight"] > 0), "lowers": (INK, pairs["weight"] < 0)}
    keys = [Line2D([], [], color=colour, label=name) for name, (colour, used) in signs.items() if used.any()]
    axes.legend(
        handles=keys, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0
    )


def _layout(graph: nx.Graph) -> dict[Any, Any]:
    """Distances on the page follow those in the graph. Separate parts count as a little further than any."""
    lengths = dict(nx.all_pairs_shortest_path_length(graph))
    apart = 1.5 + 0.6 * max(max(row.values()) for row in lengths.values())
    return nx.kamada_kawai_layout(
        graph, {one: {other: lengths[one].get(other, apart) for other in graph} for one in graph}
    )
