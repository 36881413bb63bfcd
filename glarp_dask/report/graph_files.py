"""Writing a table of edges as GraphML, or as GeoJSON with a line for each edge and a point for each place."""

import json
import re
from os import fspath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.files import PathLike, atomic_file
from glarp_dask.data.json_attributes import plain
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_facts
from glarp_dask.models.core.network.fit import NetworkFit

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def is_graph_file(path: str) -> bool:
    return path.lower().endswith((".graphml", ".geojson"))


def write_graph(fit: Fit, edges: pd.DataFrame, path: PathLike) -> None:
    """Write GeoJSON or GraphML, by the ending of `path`. Columns beyond the two ends become attributes."""
    if fspath(path).lower().endswith(".geojson"):
        return write_geojson(edges, fit._dataset["series"], path)
    import networkx as nx

    named = edges.assign(source=edges["source"].map(_node), target=edges["target"].map(_node))
    graph = nx.from_pandas_edgelist(named, edge_attr=True, create_using=nx.MultiDiGraph)
    graph.graph.update(direction_facts(fit._dataset))
    if isinstance(fit, NetworkFit):
        graph.add_nodes_from(
            (_node(row.pop("series")), row) for row in fit.influence().to_dict(orient="records")
        )
    # GraphML wants edge ids that are unique in the whole file.
    nx.set_edge_attributes(graph, {edge: f"e{number}" for number, edge in enumerate(graph.edges)}, "id")
    with atomic_file(path) as unfinished, unfinished.open("wb") as file:
        return nx.write_graphml(graph, file, edge_id_from_attribute="id")


def _node(label: Any) -> str:
    return _NOT_IN_XML.sub("\ufffd", str(label))


def has_places(series: xr.DataArray) -> bool:
    """Whether the series have coordinates that can be longitudes and latitudes."""
    if not {"lon", "lat"} <= set(series.coords):
        return False
    lon, lat = np.abs(series["lon"].values), np.abs(series["lat"].values)
    return bool(np.isfinite(lon + lat).any() and not ((lon > 720) | (lat > 90)).any())


def require_places(series: xr.DataArray) -> None:
    if not has_places(series):
        raise InputError(
            "GeoJSON needs a longitude and latitude in degrees for the series. Read the data with 'coords' "
            "(--coords), or write the edges as .csv or .graphml."
        )


def write_geojson(edges: pd.DataFrame, series: xr.DataArray, path: PathLike) -> None:
    """The columns of `edges` become properties. A series' effect on itself is a point with those."""
    require_places(series)
    lon, lat = (series[name].values.astype(float) for name in ("lon", "lat"))
    places = np.column_stack([np.where(np.abs(lon) <= 180, lon, (lon + 180) % 360 - 180), lat]).round(6)
    located, labels = np.isfinite(places).all(axis=1), pd.Index(series.values)
    source, target = (labels.get_indexer(pd.Index(edges[end])) for end in ("source", "target"))
    if (source < 0).any() or (target < 0).any():
        raise InputError("These edges do not join the series, so they lie on no map. Write them as .csv.")
    if not located.all():
        warn(
            f"The series {name_some(labels[~located])} have no place, so the map lacks them and their edges."
        )
    drawn, points = located[source] & located[target], places.tolist()
    features = [
        _feature(_line(points[start], points[end]), {"kind": "edge", **row})
        for start, end, row in zip(source[drawn], target[drawn], edges[drawn].to_dict("records"), strict=True)
    ]
    features += [
        _feature(_line(points[at], points[at]), {"kind": "series", "series": labels[at]})
        for at in np.flatnonzero(located)
    ]
    with atomic_file(path) as unfinished:
        lines = ",\n".join(features)
        unfinished.write_text(f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n', "utf-8")


def _feature(geometry: dict[str, Any], properties: dict[Any, Any]) -> str:
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": plain(properties)})


def _line(start: list[float], end: list[float]) -> dict[str, Any]:
    """The short way round, cut in two at the antimeridian as RFC 7946 asks."""
    if start == end:
        return {"type": "Point", "coordinates": start}
    if abs(end[0] - start[0]) <= 180:
        return {"type": "LineString", "coordinates": [start, end]}
    side = 180.0 if start[0] > 0 else -180.0
    before, after = 180 - abs(start[0]), 180 - abs(end[0])
    lat = round(start[1] + (end[1] - start[1]) * before / ((before + after) or 1), 6)
    return {"type": "MultiLineString", "coordinates": [[start, [side, lat]], [[-side, lat], end]]}
