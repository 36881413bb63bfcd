"""`glarp forecast RESULT --horizon H`."""

import inspect
from typing import Any

import click

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.files import TABLE_ENDINGS
from glarp_dask._core.limits import check_work, require_memory
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import placement_flags, read_like, show_table
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.model import load
from glarp_dask.report.layouts import LayoutOptions
from glarp_dask.report.tables import table_to_write

_SECONDS_TO_WRITE_A_CELL = 1e-6


@placement_flags
@flags(LayoutOptions, "table", "The table")
@flags(ForecastOptions, "options")
@click.command("forecast", cls=Command)
@click.argument("result")
@output_option(Writes((*TABLE_ENDINGS, ".nc")), help="Write the table here; the ending sets the format.")
@click.option(
    "--history", metavar="INPUT", help="Forecast from the end of these data, not of the training data."
)
@click.option("--inputs", metavar="FILE", help="The outside inputs over the horizon, if the model has any.")
@click.option("--exposure", metavar="FILE", help="The exposure over the horizon, if the model has one.")
@click.option(
    "--regions", metavar="FILE", help="For scans: forecast the average of each region of this atlas or mask."
)
def command(
    result: str,
    output: str | None,
    history: str | None,
    options: dict[str, Any],
    table: dict[str, Any],
    placement: dict[str, Any],
    **files: str | None,
) -> None:
    """Forecast the steps that follow the data of a stored fit. Grids can be written as .nc."""
    layout, fit = LayoutOptions(**table), load(result)
    grid = output if output and output.lower().endswith(".nc") else None
    if layout.layout != "wide" and grid:
        raise InputError(f"--layout is for tables, and {output} would be a grid. End it in .csv or .parquet.")
    given = {name: path for name, path in files.items() if path}
    for name in given.keys() - inspect.signature(fit.forecast).parameters:
        raise InputError(f"{result} holds a {type(fit.model).__name__} fit, which has no use for --{name}.")
    wanted = dict(ForecastOptions(**{"quantiles": layout.usual_quantiles} | options))
    if not (grid or "regions" in given):
        _check_table_size(wanted["horizon"] * fit.status.size, 3 + len(wanted["quantiles"]))
    past = read_like(fit, history) if history else None
    with placed(Placement(**placement)):
        forecast = fit.forecast(history=past, **wanted, **given)
    if grid:
        from glarp_dask.data.readers.grids.write import write_grid

        write_grid(forecast, fit._dataset.attrs["data"], grid)
        return log.info("Wrote %s.", output)
    return show_table(table_to_write(forecast, layout), output)


def _check_table_size(n_rows: int, n_columns: int) -> None:
    what, way_out = f"a table of {n_rows:,} forecasts", "Ask for fewer steps."
    require_memory(16 * n_rows * n_columns, what, way_out)
    check_work(_SECONDS_TO_WRITE_A_CELL * n_rows * n_columns, f"writing {what}", way_out)
