"""`glarp what-if RESULT --add NAME=AMOUNT --horizon H`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import placement_flags, read_like, show_table, table_output
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.models.core.model import load
from glarp_dask.models.core.what_if import WhatIfOptions
from glarp_dask.report.tables import effect_table


@placement_flags
@flags(WhatIfOptions, "options")
@click.command("what-if", cls=Command)
@click.argument("result")
@table_output
@click.option(
    "--history", metavar="INPUT", help="Start from the end of these data, not of the training data."
)
def command(
    result: str, output: str | None, history: str | None, options: dict[str, Any], placement: dict[str, Any]
) -> None:
    """Follow the effect of adding amounts to the last step, or of other future inputs."""
    wanted, fit = WhatIfOptions(**options), load(result)
    past = read_like(fit, history) if history else None
    with placed(Placement(**placement)):
        effect = fit.what_if(history=past, **dict(wanted))
    log.info("%s", effect.attrs["assumptions"])
    show_table(effect_table(effect), output)
