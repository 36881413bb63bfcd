"""The sections on a fit's edges: first those that pass a test, and apart from them the estimates."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.report.edge_charts import intervals_figure, lag_curves_figure, pair_matrix_figure
from glarp_dask.report.maps import place_names
from glarp_dask.report.networks import network_figure, places_figure, strongest_pairs
from glarp_dask.report.pages.graph import Graph, between, between_first, joins
from glarp_dask.report.pages.parts import PageSection
from glarp_dask.report.pictures import Picture, add_caution

_MOST_INTERVALS, _MOST_CURVES, _LARGEST_MATRIX = 20, 9, 150


def edge_sections(graph: Graph, chosen: Collection[Any] = ()) -> tuple[PageSection, PageSection]:
    """Lag curves are those of the `chosen` series, if there are any."""
    has_findings = bool(len(graph.passing))
    leading = [network_picture(graph), *_curve_pictures(graph, chosen)]
    notes = [graph.how, direction_caution(graph.fit._dataset)]
    if has_findings:
        caption = "The clearest tested edges, with 95% intervals that do not allow for that choice."
        figure = intervals_figure(graph.passing.head(_MOST_INTERVALS), "weight")
        leading.insert(1, Picture("intervals", figure, caption))
    elif graph.tested is not None:
        notes.append(f"No edge between {graph.nodes} passes.")
    if graph.tested is not None and len(graph.tested) > len(graph.passing):
        notes.append(f"The effects of {graph.nodes} on themselves come last in the table.")
    if graph.tested is not None and not graph.tests_share_units:
        notes.append("These tests work on ranks, so their weights are in units of normal scores.")
    tested = None if graph.tested is None or graph.tested.empty else between_first(graph.tested)
    estimates = between_first(graph.estimates)
    state = "were not tested" if graph.tested is None else "belong to pairs that did not pass the test"
    caution = f"The weights in the table below are not findings. They {state}, and many may be noise."
    return (
        PageSection("Edges", leading * has_findings, tested, " ".join(filter(None, notes))),
        PageSection(
            "Estimates",
            [*leading * (not has_findings), *_matrix_pictures(graph)],
            estimates if len(estimates) else None,
            caution if len(estimates) else "",
        ),
    )


def network_picture(graph: Graph, most: int | None = None) -> Picture:
    """The tested edges; or if there is none, the strongest estimates, drawn so as not to mislead."""
    is_tested = bool(len(graph.passing))
    edges, series = graph.passing if is_tested else graph.fitted, graph.fit._dataset["series"]
    style: dict[str, Any] = {"kind": "tested" if is_tested else "estimated"} | (
        {"most": most} if most else {}
    )
    if graph.nodes == "series" and (names := place_names(series)):
        places = pd.DataFrame({name: series[name].values for name in names}, index=series.values)
        figure = places_figure(edges, places, **style)
    else:
        figure = network_figure(edges, noun=graph.nodes, **style)
    caption = "An arrow leads from the source to the target, and its width shows the weight."
    caption += "" if is_tested else " The arrows are dashed because no test supports them."
    return Picture("network", add_caution(figure, graph.fit), caption if len(between(edges)) else "")


def _curve_pictures(graph: Graph, chosen: Collection[Any]) -> Iterator[Picture]:
    tested = graph.passing[graph.passing["lag"] > 0]
    edges = (
        tested if len(tested) and not chosen else pd.concat([tested, between(graph.fitted).query("lag > 0")])
    )
    if chosen:
        edges = edges[edges["source"].isin(chosen) | edges["target"].isin(chosen)]
    pairs = edges.drop_duplicates(["source", "target"]).head(_MOST_CURVES)
    if not graph.has_lag_curves or pairs.empty:
        return
    marked = tested if graph.tests_share_units else tested.iloc[:0]
    caption = "Each pair's fitted weight at every lag."
    if joins(pairs, marked).any():
        caption += " A red bar is a tested weight, which the penalty has not shrunk, with its 95% interval."
    yield Picture("lag curves", lag_curves_figure(pairs, graph.lag_curves(pairs), marked), caption)


def _matrix_pictures(graph: Graph) -> Iterator[Picture]:
    pairs = strongest_pairs(graph.fitted[graph.fitted["lag"] > 0], len(graph.fitted))
    if len(graph.labels) > _LARGEST_MATRIX or pairs.empty or not np.any(pairs["weight"]):
        return
    figure = pair_matrix_figure(pairs, graph.labels, "weight at the strongest lag", graph.passing)
    caption = (
        f"All fitted weights. The effects of {graph.nodes} on themselves are greyed out, since they would "
        "outshine the rest." + " A dot marks a pair with a tested edge." * bool(len(graph.passing))
    )
    yield Picture("weights", add_caution(figure, graph.fit), caption)
