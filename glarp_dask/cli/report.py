"""`glarp report RESULT -o PAGE.html`."""

from typing import Any

import click

from glarp_dask._core.errors import InputError, log
from glarp_dask.cli.flags import Command
from glarp_dask.cli.outputs import output_option
from glarp_dask.cli.shared import read_like
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.report.page import PAGE, write_report


@click.command("report", cls=Command)
@click.argument("result")
@output_option(PAGE, required=True, metavar="PAGE.html", help="Where to write the page.")
@click.option("--data", metavar="INPUT", help="A fit's training data, if they have moved.")
@click.option("--refit-halves", is_flag=True, help="Fit each half of the data again, to see what repeats.")
@click.option(
    "--test-edges/--no-test-edges",
    default=None,
    help="Test the edges; by default, unless that takes very long.",
)
@click.option("--anatomy", metavar="FILE", help="An image to draw beneath the maps of a scan.")
def command(result: str, output: str, data: str | None, **wishes: Any) -> None:
    """Write one self-contained web page on a stored fit, backtest, comparison or group test."""
    stored = load(result)
    if data and not isinstance(stored, Fit):
        raise InputError(f"--data is for fits, and {result} holds none. Leave it out.")
    write_report(stored, output, read_like(stored, data) if data else None, **wishes)
    log.info("Wrote %s.", output)
