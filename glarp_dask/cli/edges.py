"""`glarp edges RESULT`."""

from typing import Any

import click

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.files import TABLE_ENDINGS
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import placement_flags, read_like, show_table
from glarp_dask.engine.clusters.placement import Placement, placed, scratch_for
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.fit import HasGraph, NetworkFit
from glarp_dask.models.core.network.ranking import ranked_scores
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report.graph_files import is_graph_file, require_places, write_graph


@placement_flags
@flags(EdgeOptions, "tests", "Tests")
@click.command("edges", cls=Command)
@click.argument("result")
@output_option(
    Writes((*TABLE_ENDINGS, ".graphml", ".geojson")),
    help="Write a table (.csv, .parquet) or graph (.graphml, .geojson).",
)
@click.option("--top", type=click.IntRange(1), help="Only this many of the strongest.")
@click.option("--self/--no-self", "own", default=True, help="Whether to list a series' effect on itself.")
@click.option("--scores", is_flag=True, help="Give the evidence for every pair instead, zero weights too.")
@click.option(
    "--influence",
    is_flag=True,
    help="Rank the series by their influence instead; with --fdr, by tested edges.",
)
@click.option("--effects", is_flag=True, help="For an LDS: test each input's effect on each state instead.")
@click.option("--data", metavar="INPUT", help="The training data, if they have moved.")
def command(
    result: str,
    output: str | None,
    top: int | None,
    own: bool,
    scores: bool,
    influence: bool,
    effects: bool,
    data: str | None,
    tests: dict[str, Any],
    placement: dict[str, Any],
) -> None:
    """List what drives what in a stored fit, strongest first."""
    if scores + effects + bool(influence or tests) > 1:
        raise InputError(
            "--fdr, --scores, --influence and --effects each give a table of their own. Choose one, or --fdr "
            "with --influence."
        )
    if (influence or effects) and output and is_graph_file(output):
        raise InputError(f"--influence and --effects give no graph. End {output} in .csv or .parquet.")
    options, where, fit = EdgeOptions(**tests), Placement(**placement), load(result)
    if effects:
        if not isinstance(fit, LDSFit):
            raise InputError(f"--effects is for the inputs of an LDS, and {result} holds none. Leave it out.")
        return show_table(fit.input_effects().iloc[:top], output)
    if not isinstance(fit, Fit):
        raise InputError(f"{result} holds a {type(fit).__name__}, and no fit. See it with `glarp report`.")
    caution = direction_caution(fit._dataset)
    if caution and hasattr(fit, "edges"):
        log.info(caution)
    if influence and isinstance(fit, NetworkFit):
        with placed(where):
            ranked = fit.influence(options.fdr, read_like(fit, data) if data and options.fdr else None)
        return show_table(ranked.iloc[:top], output)
    if influence or not isinstance(fit, HasGraph):
        wanted = "influence" if influence else "scores" if scores else "edges"
        raise InputError(f"{result} holds a {type(fit.model).__name__} fit, which has no {wanted}.")
    if output and output.lower().endswith(".geojson"):
        require_places(fit._dataset["series"])
    with scratch_for(where):
        training = read_like(fit, data) if data and (scores or options.fdr) else None
    with placed(where):
        if scores:
            table = ranked_scores(fit, training, top, own=own)
        else:
            table = fit.edges(options.fdr, training, method=options.method) if tests else fit.edges()
    if options.fdr:
        between = int((table["source"] != table["target"]).sum())
        log.info(
            "Edges between series that pass at a false discovery rate of %g: %s.", options.fdr, f"{between:,}"
        )
    table = (table if own else table[table["source"] != table["target"]]).iloc[:top]
    if output and is_graph_file(output):
        write_graph(fit, table, output)
        return log.info("Wrote %s edges to %s.", f"{len(table):,}", output)
    return show_table(table, output)
