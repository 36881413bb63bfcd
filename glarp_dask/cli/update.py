"""`glarp update RESULT [INPUT...]`."""

from functools import partial
from typing import Any

import click

from glarp_dask._core.errors import InputError
from glarp_dask.cli.fit_model import fit_and_save
from glarp_dask.cli.flags import Command
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import placement_flags, reading_flags
from glarp_dask.evaluate.stored import load


@placement_flags
@reading_flags
@click.command("update", cls=Command)
@click.argument("result")
@click.argument("paths", nargs=-1, metavar="[INPUT]...")
@output_option(
    Writes(store="fit"),
    replaces="result",
    metavar="OUT.zarr",
    help="Where to store the fit. Default: in place of RESULT.",
)
@click.option(
    "--inputs", metavar="FILE", help="The outside inputs of the whole record, if the model has any."
)
@click.option("--exposure", metavar="FILE", help="The exposure of the whole record, if the model has one.")
def command(
    result: str,
    paths: tuple[str, ...],
    output: str | None,
    reading: dict[str, Any],
    placement: dict[str, Any],
    **tables: str | None,
) -> None:
    """Fit a longer record at the settings of a stored fit, and say what changed.

    INPUT is the whole record, and is read as the fit's data were. Without it, the fit's own files are read
    again.
    """
    fit = load(result)
    if not hasattr(fit, "changes"):
        raise InputError(f"{result} holds no fit. Give a store that `glarp fit` wrote.")
    source = fit._dataset.attrs["data"].get("source", {})
    if not (inputs := paths or source.get("paths")):
        raise InputError(f"The data of {result} did not come from a file. Name the longer record as INPUT.")
    as_before = fit._reading_options(paths[0]) if paths else source["options"]
    if (
        (read_as := fit._dataset.attrs["data"]).get("events")
        and as_before
        and as_before.get("every") in (None, "auto")
    ):
        # A longer log could be given other bins.
        as_before = as_before | {"every": read_as["step"]}
    fit_and_save(partial(fit.update, **tables), inputs, as_before | reading, placement, output or result)
