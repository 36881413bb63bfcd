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
from glarp_dask.evaluate.kinds import (
    COUNTED,
    HARMONICS,
    IDLE,
    DataKind,
    Seasons,
    data_kind,
    panel_seasons,
    series_kinds,
)
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import SeriesSummary, fewest_values, unfitted_status
from glarp_dask.models.glarp.seasons import calendar_rhythms
from glarp_dask.solvers.stats.unit_root_and_season import seasonal_period

_CELLS_TRIED, _FEWEST_SERIES_TRIED, _MOST_SERIES_TRIED = 400_000, 30, 1000
_STEADIER_THAN_POISSON, _LARGE_COUNT = 0.6, 5


class Survey(NamedTuple):
    kind: DataKind
    seasons: Seasons
    harmonics: int
    """How many the networks need for those seasons."""
    lowest: float
    """The least value of any series."""
    unfitted: Array
    """(series): why a series offers nothing to fit, or an empty string."""
    sample: xr.DataArray
    """The data that the candidates are tried on, in memory."""
    usual: Array
    """(series): the mean size of the values."""
    columns: Array
    """(sampled series): their positions among all."""

    @property
    def counts(self) -> bool:
        return self.kind in COUNTED

    @property
    def family(self) -> str:
        """As `Scale` names it."""
        if self.counts:
            return "binary" if self.kind == "binary values" else "counts"
        return "positive" if self.lowest >= 0 else "real"


def survey(data: xr.DataArray) -> Survey:
    """One pass over all the data, and a closer look at the sample."""
    parts = map_blocks(_survey_block, series_blocks(data.data), label="Surveying")
    (summary, kinds, usual), fewest = join_blocks(parts), np.maximum(fewest_values(len(data)), 2)
    live = np.flatnonzero(~np.isin(kinds, IDLE) & (summary.n_observed >= fewest))
    if not len(live):
        raise InputError(
            "There is nothing to fit: no series has enough values that vary. Check how the data were read "
            "with `describe`."
        )
    # Of large data, evenly spaced series and their latest steps are tried.
    room = int(np.clip(_CELLS_TRIED // len(data), _FEWEST_SERIES_TRIED, _MOST_SERIES_TRIED))
    columns = live[np.linspace(0, len(live) - 1, min(room, len(live))).round().astype(int)]
    sample = data[-(_CELLS_TRIED // len(columns)) :, columns].compute().astype(float)

    kind, constants = data_kind(data, kinds), summary.lowest[kinds == "constant"]
    if kind == "binary values" and (constants > 1).any():
        kind = "counts"
    if kind in COUNTED and (
        _too_steady_for_counts(sample.values) or ((constants < 0) | (constants % 1 > 0)).any()
    ):
        kind = "measurements"
    longest = max(segment_slices(sample), key=lambda rows: rows.stop - rows.start)
    seasons = panel_seasons(sample, seasonal_period(sample.values[longest]), counts=kind in COUNTED)
    harmonics = calendar_rhythms(sample, HARMONICS, kind in COUNTED, more_harmonics=True).harmonics
    silent = (kind in COUNTED) & (summary.highest == 0)
    unfitted = unfitted_status(summary.n_observed, summary.varies, silent=silent, fewest=fewest)
    return Survey(kind, seasons, harmonics, np.nanmin(summary.lowest), unfitted, sample, usual, columns)


def _survey_block(block: SeriesBlock) -> tuple[SeriesSummary, Array, Array]:
    values = block.load(float)
    return SeriesSummary.of(values), series_kinds(values), mean_of_known(np.abs(values))


def _too_steady_for_counts(values: Array) -> bool:
    """Whether these are rounded measurements, such as pressures: they change less than Poisson counts do."""
    level = mean_of_known(values)
    noise = mean_of_known(np.diff(values, axis=0) ** 2) / 2
    return bool(np.mean((level > _LARGE_COUNT) & (noise < _STEADIER_THAN_POISSON * level)) > 0.5)
