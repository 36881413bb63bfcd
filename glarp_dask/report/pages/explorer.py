"""The data behind the part of a page in which the reader chooses a series."""

from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.provenance import in_words
from glarp_dask.data.time.clock import describe_time
from glarp_dask.report.brains import has_brain
from glarp_dask.report.charts import drawable
from glarp_dask.report.maps import north_stretch, place_names
from glarp_dask.report.networks import strongest_pairs
from glarp_dask.report.pages.graph import Graph, between
from glarp_dask.report.pages.outlook import Outlook
from glarp_dask.report.pages.parts import PageSection

_MOST_SERIES = 5000
_MOST_RECORD_CELLS, _LONGEST_RECORD = 500_000, 1500
_MOST_TESTED, _ESTIMATES_EACH, _MOST_ESTIMATES = 20_000, 5, 20_000
_MOST_CURVE_CELLS, _MOST_ARROWS = 200_000, 120


def explorer_section(outlook: Outlook, graph: Graph | None, order: Array) -> PageSection:
    """`order` lists the places of the series that are forecast, the most interesting first."""
    fit, forecast, span = outlook.fit, outlook.forecast, outlook.span
    places = np.sort(order[:_MOST_SERIES])
    status = fit.status[places]
    labels = status.indexes["series"]
    data: dict[str, Any] = {
        "names": [str(label) for label in labels],
        "first": int(np.searchsorted(places, order[0])),
        "status": status.values.tolist(),
        "unit": "value" if span.steps == 1 else f"total over {span.words}",
    }
    omitted = [f"all but {len(places):,} of the {len(order):,} series"] * (len(places) < len(order))
    if (
        record := outlook.record(places, min(_MOST_RECORD_CELLS // len(places), _LONGEST_RECORD))
    ) is not None:
        data["record"] = {"times": _times(record.indexes["time"]), "values": _numbers(record.values.T)}
        if outlook.data is not None and len(outlook.data) // span.steps > len(record):
            omitted.append(f"all but the last {len(record) * span.steps:,} of {len(outlook.data):,} steps")
    if forecast is not None:
        parts = forecast["predicted_mean"], *forecast["quantiles"]
        data["forecast"] = {
            name: _numbers(part.values[:, places].T)
            for name, part in zip(("mean", "lower", "upper"), parts, strict=True)
        } | {
            "times": _times(forecast.indexes["time"]),
            "dates": list(map(describe_time, forecast.indexes["time"])),
        }
    if outlook.errors is not None:
        data["skill"] = _numbers(outlook.errors.skill.to_numpy()[places])
    if graph is not None and graph.nodes == "series":
        data |= _edges(graph, labels, omitted)
    if not has_brain(status, fit._dataset.attrs["data"]) and (axes := place_names(status)):
        east, north = (status[axis].values.astype(float) for axis in axes)
        stretch = north_stretch(axes[1], north)
        data["places"] = {
            "axes": axes,
            "east": _numbers(east, 7),
            "north": _numbers(north, 7),
            "stretch": stretch,
        }
    notes = [f"Events are rare, so they are shown as totals over {span.words}."] * (span.steps > 1)
    if omitted:
        notes.append(f"To stay light, this part leaves out {in_words(omitted)}.")
    return PageSection("One series", note=" ".join(notes), explorer=data)


def _edges(graph: Graph, labels: pd.Index, omitted: list[str]) -> dict[str, Any]:
    """Edges as rows that start with the places of their source and target among `ends`."""
    tested, estimates = (
        table[table["source"].isin(labels) | table["target"].isin(labels)]
        for table in (graph.passing, between(graph.estimates))
    )
    ranks = np.minimum(*(estimates.groupby(end).cumcount() for end in ("source", "target")))
    kept = estimates[ranks < _ESTIMATES_EACH].head(_MOST_ESTIMATES)
    if len(tested) > _MOST_TESTED:
        omitted.append(f"all but the clearest {_MOST_TESTED:,} tested edges")
    if len(kept) < len(estimates):
        omitted.append("the weaker estimates of each series")
    tested = tested.head(_MOST_TESTED)
    both = pd.concat([tested, kept])
    ends = labels.append(pd.Index(pd.unique(both[["source", "target"]].to_numpy().ravel()))).unique()

    def rows(table: pd.DataFrame, *columns: str) -> list[list[Any]]:
        places = [ends.get_indexer(pd.Index(table[end])) for end in ("source", "target")]
        return _numbers(np.column_stack([*places, table.reindex(columns=columns).to_numpy(float)]), 4)

    data: dict[str, Any] = {
        "ends": [str(label) for label in ends[len(labels) :]],
        "isTested": graph.tested is not None,
        "tested": rows(tested, "lag", "weight", "lower", "upper", "q_value", "directed"),
        "estimates": rows(kept, "lag", "weight"),
        "arrows": rows(strongest_pairs(tested, _MOST_ARROWS), "weight", "directed"),
    }
    if graph.has_lag_curves:
        pairs = both[both["lag"] > 0].drop_duplicates(["source", "target"])
        pairs = pairs.head(_MOST_CURVE_CELLS // graph.fit._dataset.sizes["lag"])
        data["curves"] = [
            [*pair, curve]
            for pair, curve in zip(rows(pairs), _numbers(graph.lag_curves(pairs), 3), strict=True)
        ]
    return data


def _times(times: pd.Index) -> list[Any]:
    drawn = drawable(times)
    return list(drawn.astype(str)) if isinstance(drawn, pd.DatetimeIndex) else np.asarray(drawn).tolist()


def _numbers(values: Array, digits: int = 5) -> list[Any]:
    """Nested lists that are short as JSON: whole numbers stay whole, others are rounded, and NaN is null."""

    def plain(value: float) -> float | None:
        if not np.isfinite(value):
            return None
        return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.{digits}g}")

    if values.ndim > 1:
        return [_numbers(row, digits) for row in values]
    return [plain(value) for value in values.astype(float).tolist()]
