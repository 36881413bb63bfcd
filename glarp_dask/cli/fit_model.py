"""The sub-command of `glarp fit` for one model."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from glarp_dask._core.errors import log
from glarp_dask._core.files import is_url
from glarp_dask._core.options import purpose
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.shared import data_on_workers, fit_output, inputs_argument, placement_flags, reading_flags
from glarp_dask.data.catalog.entries import with_catalog
from glarp_dask.data.store.places import place_of
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import model_class


def fit_command(name: str) -> Command:
    declared = model_class(name)

    @placement_flags
    @reading_flags
    @flags(declared, "options", "Model")
    @click.command(name, cls=Command, help=purpose(declared))
    @inputs_argument
    @fit_output
    def fit(inputs: tuple[str, ...], output: str, options: Any, reading: Any, placement: Any) -> None:
        model = declared(**options)
        if options.get("goal") == "graph" and with_catalog(list(inputs), reading)[1].get("every") is None:
            reading = reading | {"every": "auto"}  # which only a log of events acts on
        fit_and_save(model.fit, inputs, reading, placement, output)

    return fit


def fit_and_save(
    fit: Callable[[xr.DataArray], Fit], inputs: Sequence[str], reading: Any, placement: Any, output: str
) -> None:
    """Read, fit with checkpoints, store the result and print its summary."""
    checkpoints = _checkpoint_folder(output)
    with data_on_workers(inputs, reading, placement) as data, checkpoints_in(checkpoints):
        result = fit(data)
        result.save(output)
    shutil.rmtree(checkpoints, ignore_errors=True)
    click.echo(result)
    log.info("Saved to %s.", output)


def _checkpoint_folder(output: str) -> Path:
    """Beside the result, or in the current folder if the result is remote."""
    result = Path(place_of(output).address)
    return (Path() if is_url(output) else result.parent) / f".{result.name}.checkpoints"
