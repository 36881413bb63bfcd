"""`glarp describe INPUT...`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask._core.files import TABLE_ENDINGS
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import data_on_workers, inputs_argument, placement_flags, reading_flags, show_table
from glarp_dask.evaluate.describe import DescribeOptions, describe


@placement_flags
@reading_flags
@flags(DescribeOptions, "options")
@click.command("describe", cls=Command)
@inputs_argument
@output_option(Writes(TABLE_ENDINGS), help="Write a row of statistics and tests for each series.")
@output_option(
    Writes(TABLE_ENDINGS), "--correlogram", help="Write every series' ACF and PACF, with their bands."
)
@output_option(
    Writes((".png", ".svg", ".pdf")),
    "--figure",
    help="Draw the first few series and their correlograms (.png, .svg, .pdf).",
)
def command(
    inputs: tuple[str, ...],
    output: str | None,
    correlogram: str | None,
    figure: str | None,
    options: dict[str, Any],
    reading: dict[str, Any],
    placement: dict[str, Any],
) -> None:
    """Look at a data set before fitting it: gaps, odd series, dependence, seasons, and what to run next."""
    with data_on_workers(inputs, reading, placement) as data:
        found = describe(data, **options)
        click.echo(found._text(inputs))
        if output:
            show_table(found.table, output)
        if correlogram:
            rows = found.correlogram.reset_coords(drop=True).to_dataframe(["series", "lag"])
            show_table(rows.reset_index(), correlogram)
        if figure:  # inside the block, since data that were staged for workers go when it ends
            from glarp_dask.report.correlograms import correlogram_figure, write_figure

            write_figure(correlogram_figure(found._data, found.correlogram), figure)
            log.info("Wrote %s.", figure)
