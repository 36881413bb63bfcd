"""`glarp plan [RESULT]`."""

from typing import Any

import click
import numpy as np

from glarp_dask._core.errors import InputError, log
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import placement_flags, show_table, table_output
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.evaluate.plan import PlanOptions, plan
from glarp_dask.models.core.model import load
from glarp_dask.models.glarp.plain.simulator import GLARPSimulator


@placement_flags
@flags(GLARPSimulator, "assumed", "A random network, without RESULT", without=("n_steps", "seed", "burn_in"))
@flags(PlanOptions, "options")
@click.command("plan", cls=Command)
@click.argument("result", required=False)
@table_output
@click.option("--stability", is_flag=True, help="Only say whether the network is stable.")
@click.option(
    "--stationary", is_flag=True, help="Give the stationary distribution of a small symmetric network."
)
def command(
    result: str | None,
    output: str | None,
    stability: bool,
    stationary: bool,
    options: dict[str, Any],
    assumed: dict[str, Any],
    placement: dict[str, Any],
) -> None:
    """Simulate from a stored fit or an assumed network, to find how long a recording must be."""
    if result and assumed:
        raise InputError(
            f"--{next(iter(assumed)).replace('_', '-')} describes an assumed network. Give it or RESULT."
        )
    if stability and (stationary or output):
        raise InputError("--stability prints one line, so it goes with neither --stationary nor --output.")
    seed, where = PlanOptions(**options).seed, Placement(**placement)
    network = load(result) if result else GLARPSimulator(**assumed)._network(np.random.default_rng(seed))
    if not hasattr(network, wanted := "stationary_distribution" if stationary else "stability"):
        name = type(network.model).__name__
        lacking = "known stationary distribution" if stationary else "network"
        raise InputError(f"{result} holds a {name} fit, which has no {lacking}.")
    if stationary:
        return show_table(getattr(network, wanted)().reset_index(allow_duplicates=True), output)
    if stability:
        return click.echo(str(network.stability()))
    if not hasattr(network, "simulate"):
        log.info("%s", network.stability())
    with placed(where):
        found = plan(network, **options)
    log.info("%s", found)
    return show_table(found.table, output)
