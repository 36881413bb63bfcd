"""`glarp compare RESULT...`."""

from pathlib import Path
from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask._core.files import TABLE_ENDINGS, names_store
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import show_table
from glarp_dask.data.readers.inputs import expand
from glarp_dask.evaluate.compare import CompareOptions, compare


@flags(CompareOptions, "options")
@click.command("compare", cls=Command)
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@output_option(
    Writes(TABLE_ENDINGS, "comparison"), help="A .zarr store with all the tables, or a file for one."
)
@click.option(
    "--retest",
    multiple=True,
    metavar="RESULT",
    help="Match the results to these, in the same order. Repeat the flag, or give a quoted pattern.",
)
@click.option(
    "--table",
    type=click.Choice(["distances", "matching", "clusters"]),
    help="Which table to give. [default: matching with --retest, else distances]",
)
def command(
    results: tuple[str, ...], output: str | None, retest: tuple[str, ...], table: str | None, options: Any
) -> None:
    """Measure the distances between stored fits, match each to its nearest, and cluster them."""
    comparison = compare(_expanded(results), retest=_expanded(retest) if retest else None, **options)
    log.info("%s", comparison)
    if output and names_store(output):
        return comparison.save(output)
    return show_table(getattr(comparison, table or ("matching" if retest else "distances")), output)


def _expanded(patterns: tuple[str, ...]) -> list[str]:
    """Paths below the current folder are made relative to it, since they name the fits in the tables."""
    here = Path.cwd()
    return [
        str(Path(path).relative_to(here)) if Path(path).is_relative_to(here) else path
        for path in expand(patterns)
    ]
