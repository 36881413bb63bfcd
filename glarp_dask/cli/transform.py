"""`glarp transform MAPS INPUT... -o RESULT.zarr`."""

from typing import Any

import click

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import names_store
from glarp_dask.cli.fit_model import fit_and_save
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import fit_output, inputs_argument, placement_flags, reading_flags
from glarp_dask.models.lds.fit import TransformOptions
from glarp_dask.models.lds.model import LDS, load_lds

_OF_EACH_RUN = ("events", "confounds", "censor")


@placement_flags
@reading_flags
@flags(TransformOptions, "options")
@click.command("transform", cls=Command)
@click.argument("maps")
@inputs_argument
@fit_output
def command(
    maps: str, inputs: tuple[str, ...], output: str, options: Any, reading: Any, placement: Any
) -> None:
    """Fit new runs on the maps of a stored LDS fit, or of a template image.

    Each subject gets states, a graph and maps of their own. The runs are read as those of the fit were,
    but need their own events, confounds and censoring.
    """
    if not names_store(maps):
        return fit_and_save(LDS(maps=maps, **options).fit, inputs, reading, placement, output)
    fit = load_lds(maps)
    earlier = fit._reading_options(inputs[0])
    for name in _OF_EACH_RUN:
        if earlier.get(name) and not reading.get(name):
            raise InputError(f"The fit's runs were read with their own --{name}. Give those of the new runs.")
    reading = earlier | reading
    return fit_and_save(lambda data: fit.transform(data, **options), inputs, reading, placement, output)
