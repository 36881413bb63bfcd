"""The pictures and the words of a group test's page."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.report import charts
from glarp_dask.report.networks import network_figure
from glarp_dask.report.pictures import Picture

_MOST_INTERVALS, _LARGEST_MATRIX = 20, 150


def edge_pictures(result: GroupTest) -> Iterator[Picture]:
    edges = result.edges
    if (edges["source"] != edges["target"]).any():
        figure = network_figure(edges.rename(columns={"effect": "weight"}), noun=result.nodes)
        if legend := figure.axes[0].get_legend():
            for text in legend.get_texts():
                text.set_text("positive effect" if text.get_text() == "raises" else "negative effect")
        yield Picture("network", figure, f"The edges that pass. The effect is {result.effect}.")
    tests = result.tests
    if result.settings["test"] is None:  # mean weights of nodes on themselves would fill the picture
        tests = tests.iloc[np.argsort(tests["source"] == tests["target"], kind="stable")]
    yield Picture(
        "effects",
        _intervals_figure(tests.head(_MOST_INTERVALS), result.settings["fdr"], result.effect),
        "The clearest edges, with 95% intervals that do not allow for that choice. Those that pass are red.",
    )


def check_pictures(result: GroupTest) -> Iterator[Picture]:
    tests = result.tests
    if tests["source"].nunique() <= _LARGEST_MATRIX:
        matrix = tests.pivot_table("effect", "target", "source", aggfunc="sum")
        caption = "Every effect, passing or not" + ", summed over lags" * ("lag" in tests)
        yield Picture("all effects", charts.matrix_figure(matrix, "effect"), f"{caption}.")
    figure, (flatness, steps) = charts.panels(2, height=2.8)
    flatness.hist(tests["p_value"], 20, range=(0, 1), color=charts.INK, rwidth=0.92)
    flatness.axhline(len(tests) / 20, color=charts.WARM, lw=1)
    flatness.set(xlabel="p-value", ylabel="edges")
    charts.entitle(flatness, "P-values")
    steps.plot(result.subjects["steps"], result.subjects["share"], "o", color=charts.INK, alpha=0.5, ms=4)
    steps.set(xlabel="usable steps", ylabel="share of the precision", ylim=(0, None))
    charts.entitle(steps, "Subjects")
    caption = "Without any effect, the p-values are level with the line. Noisier subjects count for less."
    yield Picture("p-values", figure, caption)


def methods(result: GroupTest) -> str:
    settings = result.settings
    moved = "changes of sign" if settings["test"] is None else "permutations"
    families = f", with the families of {settings['blocks']} as wholes" if settings["blocks"] else ""
    control = (
        "Benjamini and Hochberg's procedure" if settings["correction"] == "fdr" else "the largest statistic"
    )
    apart = ", apart for the weights of nodes on themselves" * (
        settings["test"] is None and settings["correction"] == "fdr"
    )
    return (
        f"Each subject's weights between {result.nodes} were estimated by least squares without a penalty, "
        "and freed of their small-sample bias by the half-sample jackknife. At each edge, the effect "
        f"({result._facts()['effect']}) was estimated from {len(result.subjects):,} subjects by weighted "
        "least squares, and divided by its sandwich error. This statistic was ranked among those of the "
        f"edges in {settings['permutations']:,} {moved}{families}. The edges listed "
        f"pass at {result._error_rate}, by {control}{apart}. They say what helps to forecast, which need "
        "not be a cause."
    )


def _intervals_figure(tests: pd.DataFrame, level: float, effect: str) -> Figure:
    figure, (axes,) = charts.panels(1, height=0.7 + 0.24 * len(tests))
    places, colours = np.arange(len(tests)), np.where(tests["q_value"] <= level, charts.WARM, "0.5")
    axes.axvline(0, color="0.8", lw=1)
    axes.hlines(places, tests["lower"], tests["upper"], list(colours))
    axes.scatter(tests["effect"], places, s=20, c=list(colours), zorder=3)
    names = [
        f"{charts.short(row['source'], 24)} → {charts.short(row['target'], 24)}"
        + (f", lag {row['lag']}" if "lag" in row else "")
        for row in tests.to_dict("records")
    ]
    axes.set_yticks(places, names, parse_math=False)
    axes.set_xlabel(charts.short(effect, 100), parse_math=False)
    axes.invert_yaxis()
    return figure
