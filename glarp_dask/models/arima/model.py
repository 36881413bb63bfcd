"""`ARIMA`."""

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask.data.prepare.calendar import Calendar
from glarp_dask.engine.blocks import series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.arima.dataset import arima_dataset
from glarp_dask.models.arima.estimate import STATUSES, fit_block
from glarp_dask.models.arima.fit import ARIMAFit
from glarp_dask.models.arima.options import ARIMAOptions
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.update.earlier import Earlier

_SEARCHED_CELLS = 250_000  # in one task, where every series takes a search
_NEARLY_CANCELLED = 0.05


class ARIMA(ARIMAOptions[ARIMAFit]):
    """A seasonal ARIMA model of each series by itself, with the orders given or chosen.

    φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ (x_t − mean − slope · t) = θ(B) Θ(Bˢ) e_t, where φ(B) = 1 − Σ ar_k Bᵏ and
    θ(B) = 1 + Σ ma_k Bᵏ, as in R.

    The `method` is one of these:

    - `exact`: Maximum likelihood by the Kalman filter and a local search; always stationary and invertible.
      Missing values and segments are handled exactly.
    - `conditional`: Least squares given the first values of each unbroken run. As in R, the log-likelihood is
      scaled up to all values. A pure AR model needs no search.
    - `yule-walker`: AR models from their autocovariances, in one pass. As in R, the variance is multiplied by
      n/(n − p − 1).
    - `bayes`: The posterior under the exact likelihood, by Metropolis steps. The prior is uniform on the
      partial autocorrelations, flat on the trend and 1/σ² on the variance. `posterior` holds the draws, R-hat
      and effective draws.

    By default the order is chosen for each series, up to `max_order`: d by the KPSS test at 5%, then p and q
    by `criterion`. A search adds weights until two more have brought no gain. With one difference, a drift is
    kept if it exceeds two standard errors (not for Yule-Walker). `seasonal_order` is always taken as given.
    MA weights that undo a difference bring a warning of over-differencing.
    """

    _result = ARIMAFit

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        if self.order != "auto":
            return self._estimate(data)
        kept = np.c_[earlier.by_series("order"), earlier.by_series("slope") != 0]
        kept[~(earlier.by_series("n_used") > 0)] = -1
        return self._estimate(data, kept.astype(np.int8))

    def _estimate(self, data: xr.DataArray, kept: np.ndarray | None = None) -> xr.Dataset:
        calendar = Calendar.of(data)
        rows = calendar.rows(data, timed=self.trend == "linear")
        quick = self.method == "yule-walker" or (self.method == "conditional" and self._widest.pure_ar)
        width = None if quick else max(1, min(_SEARCHED_CELLS // max(len(data), self.draws), 1000))
        if self.method == "bayes":
            terms = 2 * self._widest.size + sum(self.seasonal_order[:3]) * self.seasonal_order[3] + 6
            require_memory(16 * data.shape[1] * self.draws * terms, "The posterior", "Keep fewer 'draws'.")
        blocks = series_blocks(data.data, width)
        parts = map_blocks(
            fit_block, blocks, self, rows.age == 0, rows.tick, kept, label="Fitting", resumable=not quick
        )
        found = join_blocks(parts)
        codes, found["status"] = found["status"], np.array(STATUSES, object)[found["status"]]
        dataset = arima_dataset(self, found, calendar._replace(last_tick=int(rows.tick[-1])))
        self._report(dataset, codes, data)
        return dataset

    def _report(self, dataset: xr.Dataset, codes: np.ndarray, data: xr.DataArray) -> None:
        labels = data.indexes["series"]
        if (codes == STATUSES.index("too few values")).all():
            raise InputError(
                f"No series has enough values for this model in the {len(data):,} steps of the data. After "
                "any differences it needs two more than it has parameters. Choose lower orders."
            )
        for code in np.flatnonzero(np.bincount(codes)[1:]) + 1:
            warn(f"The status of {name_some(labels[codes == code])} is {STATUSES[code]!r}.")
        differenced = {"ma": dataset["order"].values[:, 1] > 0, "seasonal_ma": self.seasonal_order[1] > 0}
        for name in filter(dataset.__contains__, differenced):
            cancelled = differenced[name] & (1 + dataset[name].values.sum(axis=1) < _NEARLY_CANCELLED)
            if cancelled.any():
                warn(
                    f"{name_some(labels[cancelled])} may be over-differenced: the {name} weights "
                    "sum to about -1, which undoes a difference. Try one difference less."
                )
