"""`glarp halves RESULT`."""

from typing import Any

import click

from glarp_dask.cli.flags import Command
from glarp_dask.cli.shared import placement_flags, read_like, show_table, table_output
from glarp_dask.engine.clusters.placement import Placement, placed, scratch_for
from glarp_dask.evaluate.halves import split_half
from glarp_dask.models.core.model import load


@placement_flags
@click.command("halves", cls=Command)
@click.argument("result")
@table_output
@click.option("--maps", is_flag=True, help="For an LDS: fit each half again, and compare the maps too.")
@click.option("--data", metavar="INPUT", help="The training data, if they have moved.")
def command(result: str, output: str | None, maps: bool, data: str | None, placement: dict[str, Any]) -> None:
    """Measure how well the edges and maps of a stored fit repeat between halves of its data."""
    where, fit = Placement(**placement), load(result)
    with scratch_for(where):
        training = read_like(fit, data) if data else None
    with placed(where):
        table = split_half(fit, maps=maps, data=training)
    show_table(table, output)
