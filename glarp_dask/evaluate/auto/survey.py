"""What `Auto` finds out about the data before it tries any model, and the part of them that it tries on."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_slices
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.evaluate.kinds import IDLE, DataKind, data_kind, panel_seasons, series_kinds
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import SeriesSummary, fewest_values, unfitted_status
from glarp_dask.solvers.stats.unit_root_and_season import seasonal_period

_CELLS_TRIED, _FEWEST_SERIES_TRIED, _MOST_SERIES_TRIED = 400_000, 30, 1000
_STEADIER_THAN_POISSON, _LARGE_COUNT = 0.6, 5


class Survey(NamedTuple):
    kind: DataKind
    seasons: dict[str | int, float]
    """The name of each season of the panel, and its length in steps."""
    lowest: float
    """The least value of any series that varies."""
    unfitted: Array
    """(series): why a series offers nothing to fit, or an empty string."""
    sample: xr.DataArray
    """The data that the candidates are tried on, in memory."""

    @property
    def counts(self) -> bool:
        return self.kind in ("counts", "event log", "binary values")


def survey(data: xr.DataArray) -> Survey:
    summary, kinds = join_blocks(map_blocks(_survey_block, series_blocks(data.data), label="Surveying"))
    fewest = max(fewest_values(len(data)), 2)
    live = np.flatnonzero(~np.isin(kinds, IDLE) & (summary.n_observed >= fewest))
    if not len(live):
        raise InputError(
            "There is nothing to fit: no series has enough values that vary. Check how "
            "the data were read with `describe`."
        )
    sample, kind = _sample(data, live), data_kind(data, kinds)
    idle = summary.lowest[kinds == "constant"]
    if kind in ("counts", "event log", "binary values"):
        largest = 1 if kind == "binary values" else np.inf
        if _too_steady_for_counts(sample.values) or ((idle < 0) | (idle > largest) | (idle % 1 > 0)).any():
            kind = "measurements"
    found = Survey(kind, {}, summary.lowest[live].min(), np.empty(0), sample)
    longest = max(segment_slices(sample), key=lambda rows: rows.stop - rows.start)
    silent = found.counts & (summary.highest == 0)
    return found._replace(
        seasons=panel_seasons(sample, seasonal_period(sample.values[longest]), counts=found.counts),
        unfitted=unfitted_status(summary.n_observed, summary.varies, silent=silent, fewest=fewest),
    )


def _survey_block(block: SeriesBlock) -> tuple[SeriesSummary, Array]:
    values = block.load(float)
    return SeriesSummary.of(values), series_kinds(values)


def _sample(data: xr.DataArray, live: Array) -> xr.DataArray:
    """The `live` series; of large data, evenly spaced ones and their latest steps."""
    room = int(np.clip(_CELLS_TRIED // len(data), _FEWEST_SERIES_TRIED, _MOST_SERIES_TRIED))
    columns = live[np.linspace(0, len(live) - 1, min(room, len(live))).round().astype(int)]
    return data[-(_CELLS_TRIED // len(columns)) :, columns].compute().astype(float)


def _too_steady_for_counts(values: Array) -> bool:
    """Whether these are rounded measurements, such as pressures: they change less than Poisson counts do."""
    level = mean_of_known(values)
    noise = mean_of_known(np.diff(values, axis=0) ** 2) / 2
    return bool(np.mean((level > _LARGE_COUNT) & (noise < _STEADIER_THAN_POISSON * level)) > 0.5)
