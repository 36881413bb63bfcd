"""The page on a group test."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glarp_dask.data.names import natural
from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.report import charts
from glarp_dask.report.edge_charts import intervals_figure, pair_matrix_figure
from glarp_dask.report.networks import network_figure, strongest_pairs
from glarp_dask.report.pages import terms
from glarp_dask.report.pages.graph import between, between_first
from glarp_dask.report.pages.parts import Check, Contents, PageSection, sum_up, titled
from glarp_dask.report.pictures import Picture

_MOST_INTERVALS, _LARGEST_MATRIX = 20, 150
_LARGEST_SHARE = 0.25


def group_contents(result: GroupTest) -> Contents:
    edges, checks = between_first(result.edges), _checks(result)
    sections = [
        PageSection("Edges", list(_edge_pictures(result)), edges if len(edges) else None, result.caution),
        PageSection("Checks", list(_check_pictures(result)), checks=checks),
        PageSection("Tests", table=result.tests, note="Every edge that was tested, passing or not."),
        PageSection("Subjects", table=result.subjects),
    ]
    n_between, n_own = len(between(edges)), len(edges) - len(between(edges))
    n_selves = len(result.tests) - len(between(result.tests))
    own = f", and so do {n_own:,} of {n_selves:,} effects of {result.nodes} on themselves" * (n_selves > 0)
    opening = [
        f"At each edge, {len(result.subjects):,} subjects were tested for this effect: "
        f"{result._facts()['effect']}. "
        f"Of {len(between(result.tests)):,} edges between {result.nodes}, {n_between:,} pass at "
        f"{result._error_rate}{own}. An edge says what helps to forecast, which need not be a cause.",
        sum_up(checks),
    ]
    settings = {name: value for name, value in result.settings.items() if value not in ([], "")}
    defined = terms.defined("edge", "lag", "weight", "effect", "p-value", "q-value", "false discovery rate")
    title = titled("Group test", result.settings.get("data_name", ""))
    return Contents(
        title, opening, result.warnings, result._facts(), sections, [_methods(result)], settings, defined
    )


def _checks(result: GroupTest) -> list[Check]:
    shares = result.subjects.set_index("subject")["share"]
    is_even = bool(shares.max() <= max(_LARGEST_SHARE, 2 / len(shares)))
    evenness = f"The largest share of the precision, that of {shares.idxmax()}, is {shares.max():.0%}"
    # Effects move p-values toward zero, so only too many large ones speak against the test.
    p_values = result.tests["p_value"]
    high = float(np.mean(p_values > 0.5))
    is_level = bool(high <= 0.6 + 1.5 / np.sqrt(len(p_values)))
    level = f"{high:.0%} of the p-values exceed 0.5, where at most about half should"
    return [
        Check(
            "the subjects' shares",
            is_even,
            evenness + ("." if is_even else ", so the result leans on one subject."),
        ),
        Check("the p-values", is_level, level + ("." if is_level else ", so the test is too cautious.")),
    ]


def _as_weights(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.rename(columns={"effect": "weight"})


def _edge_pictures(result: GroupTest) -> Iterator[Picture]:
    edges = result.edges
    if (edges["source"] != edges["target"]).any():
        figure = network_figure(_as_weights(edges), noun=result.nodes)
        if legend := figure.axes[0].get_legend():
            for text in legend.get_texts():
                text.set_text("positive effect" if text.get_text() == "raises" else "negative effect")
        yield Picture("network", figure, f"The edges that pass. The effect is {result.effect}.")
    tests = result.tests
    if result.settings["test"] is None:  # mean weights of nodes on themselves would fill the picture
        tests = between_first(tests)
    yield Picture(
        "effects",
        intervals_figure(_as_weights(tests.head(_MOST_INTERVALS)), result.effect, result.settings["fdr"]),
        "The clearest edges, with 95% intervals that do not allow for that choice. Those that pass are red.",
    )


def _check_pictures(result: GroupTest) -> Iterator[Picture]:
    tests = result.tests
    labels = pd.Index(sorted({*tests["source"], *tests["target"]}, key=natural))
    if len(labels) <= _LARGEST_MATRIX and len(pairs := strongest_pairs(_as_weights(tests), len(tests))):
        label = "effect" + " at the strongest lag" * ("lag" in tests)
        figure = pair_matrix_figure(pairs, labels, label, between(result.edges))
        yield Picture(
            "all effects", figure, f"Every effect between {result.nodes}. A dot marks those that pass."
        )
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


def _methods(result: GroupTest) -> str:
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
