"""`EventRate`."""

from typing import Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families import FAMILIES
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import SeriesSummary, fewest_values, final_status, unfitted_status
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.rate.fit import LARGEST_COUNT, EventRateFit
from glarp_dask.solvers.stats.exponential_smoothing import log_likelihoods, smoothed

Share = Annotated[float, Field(ge=0, le=1)]

_DECAYS = np.r_[0, 0.25, 1 - 0.5 ** np.arange(1, 4, 0.5), 1 - 0.5 ** np.arange(4, 13), 1]
_BASELINES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])
_OWN_CHOICE = 3.0  # the gain in log-likelihood that a test of two parameters calls significant at 5%


class EventRate(Model[EventRateFit]):
    """Counts of events for each sender or pair, as Poisson with an exponentially smoothed rate.

    s_{t+1} = decay · s_t + (1 − decay) · x_t, and the rate is (1 − baseline) · s + baseline · the mean count.

    With a number for `decay`, `baseline` is 0 and this is plain exponential smoothing, started from the mean
    count. By default both are chosen on a grid by one-step likelihood, each count judged from earlier ones
    only: one choice for all series, which a series leaves if it gains more than 3 in log-likelihood. The
    baseline keeps the rate of a quiet pair above zero. The summary says when counts are too bursty for
    Poisson bands; `GLARP(family="negative_binomial")` suits those.
    """

    _result = EventRateFit

    decay: Literal["auto"] | Share = Field(
        default="auto", description="The weight of the old rate in each step; 1 keeps the rate constant."
    )
    baseline: Literal["auto"] | Share | None = Field(
        default=None, description="The weight of the long-run mean. Default: auto if 'decay' is, else 0."
    )

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        return self._estimate(data, earlier)

    def _estimate(self, data: xr.DataArray, earlier: Earlier | None = None) -> xr.Dataset:
        decays = _DECAYS if self.decay == "auto" else np.array([self.decay])
        tuned = self.baseline == "auto" or (self.baseline is None and self.decay == "auto")
        baselines = _BASELINES if tuned else np.array([self.baseline or 0.0])
        if earlier and (earlier.positions >= 0).all():  # nothing is left to choose
            decays, baselines = decays[:1], baselines[:1]
        blocks, first = series_blocks(data.data), segment_starts(data)
        parts = map_blocks(_survey, blocks, first, decays, baselines, label="Fitting")
        summary, mean, fits = join_blocks(parts)
        _check_counts(data, summary)

        # A series leaves the choice that suits all of them only on clear evidence.
        shared = fits.sum(axis=0).argmax()
        own = fits.argmax(axis=1)
        chosen = np.where(fits[np.arange(len(own)), own] > fits[:, shared] + _OWN_CHOICE, own, shared)
        decay, baseline = decays[chosen // len(baselines)], baselines[chosen % len(baselines)]
        if earlier:
            decay = np.where(earlier.positions < 0, decay, earlier.by_series("decay"))
            baseline = np.where(earlier.positions < 0, baseline, earlier.by_series("baseline"))
        unfitted = unfitted_status(
            summary.n_observed, varies=True, silent=mean == 0, fewest=fewest_values(len(data))
        )
        status = np.where(summary.first_invalid >= 0, "not counts", final_status(unfitted, "converged"))
        return rate_dataset(data, mean, decay, baseline, status)


def rate_dataset(data: xr.DataArray, mean: Array, decay: Array, baseline: Array, status: Array) -> xr.Dataset:
    """What a fit with these (series) parameters stores."""
    parts = map_blocks(_ending, series_blocks(data.data), segment_starts(data), mean, decay, baseline)
    level, dispersion = join_blocks(parts)
    variables = {
        "mean": mean,
        "decay": decay,
        "baseline": baseline,
        "smoothed": level,
        "dispersion": dispersion,
    }
    variables |= {"rate": level + baseline * (mean - level), "status": status}
    return xr.Dataset({name: ("series", values) for name, values in variables.items()})


def _survey(
    block: SeriesBlock, first: Array, decays: Array, baselines: Array
) -> tuple[SeriesSummary, Array, Array]:
    """Each series' summary, mean and log-likelihood for each choice. Any that is not counts is left out."""
    counts = block.load(float)
    summary = SeriesSummary.of(
        counts, valid=FAMILIES["poisson"].supports(counts, 1.0) & (counts < LARGEST_COUNT)
    )
    counts = np.where(summary.first_invalid >= 0, np.nan, counts)
    fits = log_likelihoods(np.array(counts.T, order="C"), first, decays, baselines)
    return summary, mean_of_known(counts), fits.reshape(counts.shape[1], -1)


def _ending(block: SeriesBlock, first: Array, *parameters: Array) -> tuple[Array, Array]:
    """The last smoothed value, and the squared one-step errors as a multiple of what Poisson counts have."""
    counts, (mean, decay, baseline) = block.load(float), (each[block.columns] for each in parameters)
    levels = smoothed(counts, first, mean, decay)
    with np.errstate(invalid="ignore"):
        errors = counts - (levels[:-1] + baseline * (mean - levels[:-1]))
    return levels[-1], mean_of_known(errors**2) / np.where(mean > 0, mean, np.nan)


def _check_counts(data: xr.DataArray, summary: SeriesSummary) -> None:
    if not len(bad := np.flatnonzero(summary.first_invalid >= 0)):
        return
    labels, example = data.indexes["series"], summary.describe_invalid(data, bad[0])
    if len(bad) == len(labels):
        raise InputError(
            f"Event rates need whole numbers from 0 up, but {example}. For measurements use ARIMA."
        )
    warn(f"{name_some(labels[bad])} are left out, since they are not counts: {example}.")
