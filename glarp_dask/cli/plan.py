"""`glarp plan [RESULT]`."""

from typing import Any, cast

import click
import numpy as np

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.limits import check_simulation
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import placement_flags, show_table, table_output
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.evaluate.plan import PlanOptions, plan
from glarp_dask.models.core.model import load
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.glarp.fit import GLARPFit
from glarp_dask.models.glarp.plain.simulator import GLARPSimulator
from glarp_dask.models.lds.fit import LDSFit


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
    network = load(result) if result else _random_network(assumed, seed)
    if stationary and isinstance(network, GLARPFit):
        return show_table(network.stationary_distribution().reset_index(allow_duplicates=True), output)
    if stationary or not isinstance(network, NetworkFit | LDSFit):
        lacking = "known stationary distribution" if stationary else "network"
        raise InputError(f"{result} holds a {type(network.model).__name__} fit, which has no {lacking}.")
    if stability:
        return click.echo(str(network.stability()))
    if not isinstance(network, GLARPFit):
        log.info("%s", network.stability())
    with placed(where):  # `plan` says why it cannot simulate from other fits
        found = plan(cast(GLARPFit, network), **options)
    log.info("%s", found)
    return show_table(found.table, output)


def _random_network(assumed: dict[str, Any], seed: int) -> Any:
    simulator = GLARPSimulator(**assumed, n_steps=2, burn_in=0)  # no data are drawn here
    check_simulation(dict(simulator), simulator._cost)
    return simulator._network(np.random.default_rng(seed))
