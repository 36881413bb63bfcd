"""`graph_features`: a dated edge list as series of each node's place in the graph."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import labelled
from glarp_dask.data.time.bins import Bins, parse_every
from glarp_dask.engine.tasks import map_blocks

Feature = Literal["degree", "betweenness", "clustering"]


class GraphOptions(Options):
    every: str | float = Field(description="The period that makes one graph: D, W, month, year, or a number.")
    source: str | int = Field(default="source", description="The column of one end of an edge.")
    target: str | int = Field(default="target", description="The column of the other end.")
    time: str | int = Field(default="time", description="The column of its time.")
    dayfirst: bool | None = Field(default=None, description="Whether 01/02/2020 is the first of February.")
    features: tuple[Feature, ...] = Field(
        default=("degree", "betweenness", "clustering"),
        min_length=1,
        description="What to measure of each node.",
    )
    cumulative: bool = Field(default=False, description="Keep the edges of earlier periods in each graph.")


def graph_features(edges: Any, **options: Any) -> xr.DataArray:
    """(time, entity, feature) for a DataFrame or file of dated edges, with one undirected graph a period.

    `degree` counts a node's neighbours, `betweenness` is the share of shortest paths between all other nodes
    that pass through it, and `clustering` the share of its neighbours' pairs that are joined. A node without
    edges has zeros. The options are `every`, `source`, `target`, `time`, `dayfirst`, `features` and
    `cumulative`.

    Betweenness is exact, and slow beyond a few thousand nodes a period; `features` can leave it out.
    """
    wanted = GraphOptions(**options)
    table = _edge_table(edges, wanted)
    ends, nodes = pd.factorize(table[["source", "target"]].to_numpy().ravel())
    if wanted.dayfirst is not None and pd.api.types.is_string_dtype(table["time"]):
        from glarp_dask.data.time.dates import parse_times

        table["time"] = parse_times(table["time"], f"The column {wanted.time!r}", wanted.dayfirst)
    times = labelled(pd.Series(0.0, pd.Index(table["time"]))).indexes["time"]
    bins = Bins.covering(times.sort_values(), parse_every(wanted.every))
    shape = (len(bins.starts), len(nodes), len(wanted.features))
    require_memory(16 * np.prod(shape, dtype=float), "These features", "Give a longer 'every'.")

    period = bins.of(times)
    pairs = ends.reshape(-1, 2)[np.argsort(period, kind="stable")]
    stops = np.cumsum(np.bincount(period, minlength=shape[0]))
    starts = 0 * stops if wanted.cumulative else np.r_[0, stops[:-1]]
    graphs = [pairs[start:stop] for start, stop in zip(starts, stops, strict=True)]
    values = map_blocks(_measure, graphs, len(nodes), wanted.features, label="Measuring graphs")
    coords = {"time": bins.starts.rename("time"), "entity": nodes, "feature": list(wanted.features)}
    return xr.DataArray(np.array(values), coords, tuple(coords), attrs={"step": bins.step})


def _edge_table(edges: Any, wanted: GraphOptions) -> pd.DataFrame:
    if not isinstance(edges, pd.DataFrame):
        from glarp_dask.data.readers.tables.frames import read_frame

        edges = read_frame(edges)
    columns, names = {}, [str(name).casefold() for name in edges.columns]
    for role in ("source", "target", "time"):
        if (name := str(getattr(wanted, role))).casefold() not in names:
            raise InputError(
                f"The edges have no column {name!r}; they have {name_some(edges.columns, 10)}. Say which one "
                f"is the '{role}'."
            )
        columns[role] = edges.iloc[:, names.index(name.casefold())]
    table = pd.DataFrame(columns).dropna()
    if table.empty:
        raise InputError("No edge has a source, a target and a time.")
    if len(table) < len(edges):
        warn(f"{len(edges) - len(table):,} edges lack an end or a time, and are left out.")
    for end in ("source", "target"):  # an empty cell turns whole numbers into fractions
        if table[end].dtype.kind == "f" and (table[end] % 1 == 0).all():
            table[end] = table[end].astype(int)
    if table["source"].dtype != table["target"].dtype:
        table = table.astype({"source": str, "target": str})
    return table


def _measure(pairs: Array, n_nodes: int, features: tuple[Feature, ...]) -> Array:
    import networkx as nx

    graph = nx.Graph()
    graph.add_edges_from(pairs[pairs[:, 0] != pairs[:, 1]].tolist())
    values = np.zeros((n_nodes, len(features)))
    for column, feature in enumerate(features):
        if feature == "betweenness":  # as a share of all nodes' pairs, so that periods can be compared
            each = nx.betweenness_centrality(graph, normalized=False)
            scale = (n_nodes - 1) * (n_nodes - 2) / 2
        else:
            each, scale = dict(graph.degree) if feature == "degree" else nx.clustering(graph), 1
        values[list(each), column] = np.array(list(each.values())) / max(scale, 1)
    return values
