"""`glarp alarms RESULT [INPUT...]`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import placement_flags, show_table, table_output
from glarp_dask.data.read import read
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.models.core.alarms.search import AlarmOptions
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.model import load


@placement_flags
@flags(AlarmOptions, "options")
@click.command("alarms", cls=Command)
@click.argument("result")
@click.argument("files", nargs=-1, metavar="[INPUT]...")
@click.option("--data", metavar="INPUT", multiple=True, help="The same as INPUT.")
@table_output
def command(
    result: str,
    files: tuple[str, ...],
    data: tuple[str, ...],
    output: str | None,
    options: dict[str, Any],
    placement: dict[str, Any],
) -> None:
    """List the cells of INPUT, or of the training data, that are too high for their one-step forecast."""
    wanted, fit, paths = AlarmOptions(**options), load(result), [*files, *data]
    record = read(paths, **fit._reading_options(paths[0])) if paths else None
    with placed(Placement(**placement)):
        table = fit.alarms(record, **dict(wanted))
    found, tested = counted(len(table), "alarm"), counted(table.attrs["n_tested"], "cell")
    log.info("%s in %s, at a false discovery rate of %g.", found, tested, wanted.fdr)
    show_table(table, output)
