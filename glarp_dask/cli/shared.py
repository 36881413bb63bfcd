"""The arguments that several commands have in common: inputs, outputs and where the work runs."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import click
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import log
from glarp_dask._core.files import TABLE_ENDINGS
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.data.read import read
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.engine.clusters.placement import Placement, placed, scratch_for
from glarp_dask.engine.tasks import shared_folder
from glarp_dask.evaluate.table_text import wrapped
from glarp_dask.report.tables import write_csv, write_table

_ROWS_ON_SCREEN = 30

inputs_argument = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
table_output = output_option(Writes(TABLE_ENDINGS), help="Write the table here; the ending sets the format.")
fit_output = output_option(
    Writes(store="fit"), required=True, metavar="RESULT.zarr", help="Where to store the fit."
)
_LARGEST_SENT_BYTES = 2**25


def reading_flags(command: Command) -> Command:
    """Adds the argument `reading`."""
    return flags(ReadOptions, "reading", "Reading")(command)


def placement_flags(command: Command) -> Command:
    """Adds the argument `placement`."""
    return flags(Placement, "placement", "Where it runs")(command)


@contextmanager
def data_on_workers(
    inputs: Sequence[str], reading: dict[str, Any], placement: dict[str, Any]
) -> Iterator[xr.DataArray]:
    """Read the inputs, and run what is inside the block where the user asked."""
    where = Placement(**placement)
    where.prepare()
    with scratch_for(where):
        data = read(list(inputs), **reading)
    with placed(where), staged(data) as data:  # rebinding lets go of the copy in memory
        yield data


def read_like(fit: Any, path: str) -> xr.DataArray:
    """Read another file as the training data of `fit` were read."""
    return read(path, **fit._reading_options(path))


def show_table(table: pd.DataFrame, output: str | None = None) -> None:
    """To a file if one is named, as CSV into a pipe, and in columns on a terminal."""
    if output:
        write_table(table, output)
        log.info("Wrote %s rows to %s.", f"{len(table):,}", output)
    elif not sys.stdout.isatty():
        write_csv(table, sys.stdout)
    else:
        click.echo(wrapped(table.head(_ROWS_ON_SCREEN)))
        if len(table) > _ROWS_ON_SCREEN:
            log.info(
                "... and %s more rows. Use -o FILE, or a pipe, for all.", f"{len(table) - _ROWS_ON_SCREEN:,}"
            )


@contextmanager
def staged(data: xr.DataArray) -> Iterator[xr.DataArray]:
    """The same data, with their source and fingerprint, read from a scratch store if that pays.

    Otherwise they travel in the task graph, and the scheduler keeps a copy for as long as the fit lasts.
    """
    with ExitStack() as stack:
        large = data.chunks is None and data.nbytes > _LARGEST_SENT_BYTES
        if large and (shared := shared_folder()):
            from glarp_dask.data.store.datasets import open_data, write_data
            from glarp_dask.engine.clusters.scratch import scratch_in

            folder = stack.enter_context(scratch_in(shared))
            write_data(data, folder / "data.zarr")
            data = data.copy(deep=False, data=open_data(folder / "data.zarr").data)
        yield data
