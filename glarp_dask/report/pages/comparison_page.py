"""The page on a comparison of fits."""

from glarp_dask.evaluate.compare import Comparison
from glarp_dask.models.core.fit import counted
from glarp_dask.report import charts
from glarp_dask.report.pages import terms
from glarp_dask.report.pages.parts import Contents, PageSection
from glarp_dask.report.pictures import Picture


def comparison_contents(result: Comparison) -> Contents:
    order = result.clusters.sort_values("cluster", kind="stable")["fit"].rename(None)
    half = result.distances.pivot(index="first", columns="second", values=result.distance).reindex(
        index=order, columns=order
    )
    figure = charts.matrix_figure(half.fillna(half.T), f"{result.distance} distance")
    sections = [
        PageSection(
            "Distances", [Picture("distances", figure, "Fits in the order of their clusters. Dark is alike.")]
        ),
        PageSection("Matching", table=result.matching),
        PageSection("Clusters", table=result.clusters),
        PageSection("Pairs", table=result.distances.sort_values(result.distance)),
    ]
    title, *lines = repr(result).splitlines()
    facts = dict(line.split(maxsplit=1) for line in lines)
    n_clusters = result.clusters["cluster"].nunique()
    closest = result.distances.sort_values(result.distance, kind="stable").iloc[0]
    found = (
        f"The {len(order):,} fits fall into {counted(n_clusters, 'cluster')}. The two most alike are "
        f"{closest['first']} and {closest['second']}."
    )
    if "retest" in facts:
        found += f" Each fit's own retest is the {facts['retest']}."
    opening = [found, "Clustering always finds groups: trust them only if the matrix shows dark blocks."]
    title += f": {', '.join(map(str, order.sort_index()[:3]))}" + " and others" * (len(order) > 3)
    methods, settings = [_comparison_methods(result.distance)], {"distance": result.distance}
    return Contents(
        title, opening, (), facts, sections, methods, settings, terms.defined("distance", "cluster")
    )


def _comparison_methods(distance: str) -> str:
    return (
        f"Each fit was matched to its nearest by the {distance} distance, and the fits were clustered by "
        "average linkage on that distance."
    )
