import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.report.graph_files import write_geojson

NAMES = ['</script>"', "Fiji", "Samoa", "lost"]
PLACES = {"lon": ("series", [10, 170, 190, np.nan]), "lat": ("series", [50, -10, -20, np.nan])}
EDGES = pd.DataFrame(
    {"source": NAMES, "target": ["Fiji", "Samoa", "Samoa", "Fiji"], "weight": [0.5, np.nan, 1, 2]}
)


def test_edges_become_lines_that_go_the_short_way(tmp_path):
    series = xr.Dataset(coords={"series": NAMES, **PLACES})["series"]
    with pytest.warns(gd.DataWarning, match="'lost' have no place"):
        write_geojson(EDGES, series, tmp_path / "a.geojson")
    plain, across, own, *points = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert plain["geometry"] == {"type": "LineString", "coordinates": [[10, 50], [170, -10]]}
    assert plain["properties"] == {"kind": "edge", "source": NAMES[0], "target": "Fiji", "weight": 0.5}
    assert across["geometry"]["coordinates"] == [[[170, -10], [180, -15]], [[-180, -15], [-170, -20]]]
    assert across["properties"]["weight"] is None and own["geometry"]["type"] == "Point"
    assert [point["properties"]["series"] for point in points] == NAMES[:3]


def test_series_without_places_are_refused(tmp_path):
    with pytest.raises(gd.InputError, match="--coords"):
        write_geojson(EDGES, xr.Dataset(coords={"series": NAMES})["series"], tmp_path / "a.geojson")
    assert not any(tmp_path.iterdir())
