"""`glarp backtest INPUT... --model SPEC --model SPEC`."""

import shlex
import sys
from typing import Any

import click

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.files import TABLE_ENDINGS, names_store
from glarp_dask.cli.flags import Command, Flag, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import data_on_workers, inputs_argument, placement_flags, reading_flags, show_table
from glarp_dask.evaluate.backtest import TABLES, backtest
from glarp_dask.evaluate.folds import BacktestOptions
from glarp_dask.models.core.model import model_class


@placement_flags
@reading_flags
@flags(BacktestOptions, "options", "Backtest")
@click.command("backtest", cls=Command)
@inputs_argument
@click.option(
    "-m",
    "--model",
    "specs",
    multiple=True,
    required=True,
    metavar="SPEC",
    help="A model and its options, such as 'glarp family=poisson lags=2'. Repeat for more models.",
)
@click.option(
    "--graph", metavar="FILE", help="The true network: a source,target table, a matrix or a stored fit."
)
@output_option(
    Writes(TABLE_ENDINGS, "backtest"), help="A .zarr store with everything, or a file for the table."
)
@click.option(
    "--table",
    type=click.Choice(TABLES),
    default="scores",
    show_default=True,
    help="Which table to print or write. `glarp export` writes them all from a store.",
)
def command(
    inputs: tuple[str, ...],
    specs: tuple[str, ...],
    graph: str | None,
    output: str | None,
    table: str,
    **groups: Any,
) -> None:
    """Score models on the same stretches of the future, beside baselines such as the last value."""
    if table in ("graph", "precision_recall") and not graph:
        raise InputError(f"The table {table!r} scores edges against the true network. Give that as --graph.")
    if table == "forecasts" and groups["options"].get("keep") == "0":
        raise InputError("With --keep 0 there is no table of forecasts. Leave it out, or raise it.")
    models = {spec: _model(spec) for spec in specs}
    stored = output if output and names_store(output) else None
    with data_on_workers(inputs, groups["reading"], groups["placement"]) as data:
        result = backtest(data, models, graph=graph, **groups["options"])
    if stored:
        result.save(stored)
    if table != "scores":
        show_table(getattr(result, table), None if stored else output)
    elif stored or (sys.stdout.isatty() and not output):
        click.echo(result)
    else:
        show_table(result.scores.merge(result.graph, how="left") if graph else result.scores, output)
    if stored:
        log.info("Saved to %s.", stored)


def _model(spec: str) -> Any:
    try:
        name, *settings = shlex.split(spec)
        given = {key.replace("-", "_"): text for key, text in (each.split("=", 1) for each in settings)}
    except ValueError as error:
        raise InputError(
            f"Cannot read the model {spec!r}. Write it as 'glarp family=poisson lags=2'."
        ) from error
    declared = model_class(name)
    known = {key: Flag("", "", key, field) for key, field in declared.model_fields.items()}
    return declared(**{key: known[key].parse(text) if key in known else text for key, text in given.items()})
