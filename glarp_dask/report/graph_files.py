"""Writing a table of edges as a graph file."""

import re
from os import PathLike, fspath
from typing import Any

import pandas as pd

from glarp_dask._core.files import atomic_file

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def is_graph_file(path: str) -> bool:
    return path.lower().endswith((".graphml", ".geojson"))


def write_graph(fit: Any, edges: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write GeoJSON or GraphML, by the ending of `path`. Columns beyond the two ends become attributes."""
    if fspath(path).lower().endswith(".geojson"):
        from glarp_dask.report.geojson import write_geojson

        return write_geojson(edges, fit._dataset["series"], path)
    import networkx as nx

    named = edges.assign(source=edges["source"].map(_node), target=edges["target"].map(_node))
    graph = nx.from_pandas_edgelist(named, edge_attr=True, create_using=nx.MultiDiGraph)
    if hasattr(fit, "influence"):
        graph.add_nodes_from(
            (_node(row.pop("series")), row) for row in fit.influence().to_dict(orient="records")
        )
    # GraphML wants edge ids that are unique in the whole file.
    nx.set_edge_attributes(graph, {edge: f"e{number}" for number, edge in enumerate(graph.edges)}, "id")
    with atomic_file(path) as unfinished, unfinished.open("wb") as file:
        return nx.write_graphml(graph, file, edge_id_from_attribute="id")


def _node(label: Any) -> str:
    return _NOT_IN_XML.sub("\ufffd", str(label))
