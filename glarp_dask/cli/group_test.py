"""`glarp group-test RESULT... --table FILE`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask._core.files import TABLE_ENDINGS, names_store
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import show_table
from glarp_dask.data.readers.inputs import expand
from glarp_dask.evaluate.group.options import GroupTestOptions
from glarp_dask.evaluate.group.run import examine_group

_TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".xlsx", ".parquet")


@flags(GroupTestOptions, "options")
@click.command("group-test", cls=Command)
@click.argument("results", nargs=-1, required=True, metavar="RESULT... [TABLE]")
@click.option("--table", metavar="FILE", help="The participants' table, if it is not the last argument.")
@output_option(
    Writes(TABLE_ENDINGS, "group_test"),
    help="A .zarr store with every test, or a file for the edges that pass.",
)
def command(results: tuple[str, ...], table: str | None, output: str | None, options: Any) -> None:
    """Test each edge of stored fits across subjects, on a column of a TABLE such as participants.tsv."""
    chosen = GroupTestOptions(**options)
    if table is None and len(results) > 1 and results[-1].lower().endswith(_TABLE_ENDINGS):
        results, table = results[:-1], results[-1]
    paths = expand(results)
    result = examine_group(paths if len(paths) > 1 else paths[0], table, chosen)
    log.info("%s", result)
    if output and names_store(output):
        return result.save(output)
    return show_table(result.edges, output)
