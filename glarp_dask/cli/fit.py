"""`glarp fit MODEL INPUT... -o RESULT.zarr`."""

import click

from glarp_dask.cli.main import LazyGroup
from glarp_dask.models.core.registry import MODELS


def _build(name: str) -> click.Command:
    from glarp_dask.cli.fit_model import fit_command

    return fit_command(name)


command = LazyGroup(
    {name: entry.summary for name, entry in MODELS.items()},
    _build,
    subcommand_metavar="MODEL INPUT... -o RESULT.zarr",
    help="Fit a model and store the result. `glarp fit MODEL --help` lists a model's options.",
)
