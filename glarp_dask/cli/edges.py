"""`glarp edges RESULT`."""

import click

from glarp_dask._errors import InputError, log
from glarp_dask.cli.flags import Command
from glarp_dask.cli.shared import show_table
from glarp_dask.data.read import read
from glarp_dask.models.fit import load
from glarp_dask.report.graphs import is_graph_file, write_graph


@click.command("edges", cls=Command)
@click.argument("result")
@click.option(
    "-o", "--output", metavar="FILE", help="Write a table (.csv, .parquet) or graph (.graphml, .geojson)."
)
@click.option("--top", type=click.IntRange(1), help="Only this many of the strongest.")
@click.option("--self/--no-self", "own", default=True, help="Whether to list a series' effect on itself.")
@click.option("--scores", is_flag=True, help="Give the evidence for every pair instead, zero weights too.")
@click.option("--influence", is_flag=True, help="Rank the series by their influence instead.")
@click.option("--data", metavar="INPUT", help="The training data, if they have moved.")
def command(
    result: str,
    output: str | None,
    top: int | None,
    own: bool,
    scores: bool,
    influence: bool,
    data: str | None,
) -> None:
    """List what drives what in a stored fit, strongest first."""
    fit = load(result)
    wanted = "influence" if influence else "scores" if scores else "edges"
    if not hasattr(fit, wanted):
        raise InputError(f"{result} holds a {type(fit.model).__name__} fit, which has no {wanted}.")
    if influence:
        return show_table(fit.influence().iloc[:top], output)
    if scores:
        training = read(data, **fit._reading_options(data)) if data else None
        table = fit.scores(training).to_dataframe().reset_index()[["source", "target", "score"]]
        table = table.sort_values("score", ascending=False, kind="stable")
    else:
        table = fit.edges()
    table = (table if own else table[table["source"] != table["target"]]).iloc[:top]
    if output and is_graph_file(output):
        write_graph(fit, table, output)
        return log.info("Wrote %s edges to %s.", f"{len(table):,}", output)
    return show_table(table, output)
