"""`glarp ingest INPUT... -o DATA.zarr`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask.cli.flags import Command
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import inputs_argument, placement_flags, reading_flags
from glarp_dask.data.read import read
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine.clusters.placement import Placement, placed


@placement_flags
@reading_flags
@click.command("ingest", cls=Command)
@inputs_argument
@output_option(Writes(store="data"), required=True, metavar="DATA.zarr", help="Where to store the data.")
def command(inputs: tuple[str, ...], output: str, reading: dict[str, Any], placement: dict[str, Any]) -> None:
    """Convert data once to a chunked, checksummed zarr store, from which workers read their own blocks."""
    where = Placement(**placement)
    where.prepare()
    with placed(where):
        write_data(read(list(inputs), **reading), output)
    log.info("Saved to %s.", output)
