"""`glarp export RESULT -o FOLDER`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.evaluate.stored import load
from glarp_dask.report.export import ExportOptions, export


@flags(ExportOptions, "options")
@click.command("export", cls=Command)
@click.argument("result")
@output_option(
    Writes(folder=True), required=True, metavar="FOLDER", help="A new folder, or an earlier export."
)
def command(result: str, output: str, options: dict[str, Any]) -> None:
    """Write a stored fit or backtest as tables, and a fit's maps in the format and geometry of its input."""
    files = export(load(result), output, **options)
    log.info("Wrote to %s: %s.", output, ", ".join(file.name for file in files))
