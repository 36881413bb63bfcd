"""`GLARP`."""

from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator
from scipy import sparse

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.series import as_series
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.cohort.estimate import estimate_cohort
from glarp_dask.models.glarp.cohort.fit import GLARPCohortFit
from glarp_dask.models.glarp.estimation.assemble import assemble
from glarp_dask.models.glarp.estimation.common_penalty import with_common_penalty
from glarp_dask.models.glarp.estimation.estimate import EarlierFit, fit_block
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.model import GLARPModel
from glarp_dask.models.glarp.estimation.pooling import with_background
from glarp_dask.models.glarp.events.estimate import estimate_from_events
from glarp_dask.models.glarp.events.regression import counts_for_event_path
from glarp_dask.models.glarp.fit import GLARPFit


class GLARP(GLARPModel[GLARPFit]):
    """A sparse network: each series, given the recent past of all, follows a generalised linear model.

    η_t = b + Σ_l A_l φ(x_{t−l}) + G u_t + offset_t, and each target i minimises
    (1/n) Σ_t ℓ(x_ti, η_ti) + λ ‖a_i‖₁ over its n usable rows.
    """

    subjects: Subjects = Field(default=None, description=f"Give each subject a network: {SUBJECTS_HELP}")

    _result = GLARPFit

    @model_validator(mode="after")
    def _subjects_share_their_terms(self) -> Self:
        if self.subjects is not None and self.nonlinear:
            raise ValueError(
                "With `nonlinear`, each subject would have other curves and products, so it cannot go with "
                "`subjects`. Leave one out."
            )
        return self

    @property
    def _fit_class(self) -> type[Any]:
        return GLARPFit if self.subjects is None else GLARPCohortFit

    @classmethod
    def from_coefficients(
        cls, coef: Any, intercept: Any = 0.0, *, dispersion: Any = 1.0, series: Any = None, **options: Any
    ) -> GLARPFit:
        """A fit with the given weights, to simulate, forecast or plan with.

        `coef` is (lag, target, source), or one (target, source) matrix, dense or sparse. `intercept` and
        `dispersion` are one number or one for each series. `options` has `family`, and any `transform`.
        """
        if isinstance(coef, xr.DataArray) and {"target", "source"} <= set(coef.dims):
            coef = _in_source_order(coef)
            series = coef.get_index("source") if series is None else series
        if not sparse.issparse(coef):
            coef = np.array(coef, dtype=float, ndmin=3)
        if coef.ndim > 3 or coef.shape[-1] != coef.shape[-2] or not np.isfinite(abs(coef).max()):
            raise InputError(
                f"`coef` has the shape {coef.shape}. Give finite weights as (lag, series, series)."
            )
        weights = coef if sparse.issparse(coef) else np.hstack(list(coef))
        n_series, lags = weights.shape[0], weights.shape[1] // weights.shape[0]
        labels = np.arange(n_series) if series is None else np.asarray(series)
        given = {"intercept": intercept, "dispersion": options.get("trials", dispersion), "series": labels}
        for name, values in given.items():
            if np.shape(values) not in ((), (n_series,)):
                raise InputError(f"`{name}` should have one value for each of the {n_series:,} series.")
        if not (np.isfinite(intercept).all() and np.isfinite(dispersion).all() and np.min(dispersion) > 0):
            raise InputError("`intercept` should be finite, and `dispersion` finite and above 0.")
        blank = as_series(xr.DataArray(np.zeros((2, n_series)), {"time": [-2, -1], "series": labels}))
        model = cls(lags=lags, **options)._settled(blank)
        if (
            model.seasonal
            or model.activity
            or model.splines
            or model._must_pool
            or model.nonlinear
            or model.inputs is not None
            or model.kernels is not None
        ):
            raise InputError(
                "A fit from coefficients cannot have inputs, seasons, activity, kernels, curves or pooling."
            )
        if model.subjects is not None:
            raise InputError("A fit from coefficients is one network. Leave out `subjects`.")
        if model.same_step:
            raise InputError(
                "A fit from coefficients has no residuals to find links in. Leave out `same_step`."
            )
        if model.link == "additive" and min(weights.min(), np.min(intercept)) < 0:
            raise InputError("Under the additive link, `coef` and `intercept` cannot be negative.")
        ones = np.ones(n_series)
        dataset = network_dataset(weights, np.asarray(intercept) * ones, ["given"] * n_series).assign(
            dispersion=("series", np.asarray(given["dispersion"]) * ones),
            input_coef=(("series", "input"), np.zeros((n_series, 0))),
            is_source=("series", ones > 0),
            typical=("series", 0 * ones),
            recent=(("recent_time", "series"), np.full((lags, n_series), np.nan)),
            highest=("series", np.nan * ones),
            penalty=("series", np.nan * ones),
            objective=("series", np.nan * ones),
        )
        return GLARPFit(model, GLARPFit._of(model, dataset.assign_attrs(n_steps=0), blank)._dataset)

    def _estimate_from(self, data: xr.DataArray, start: GLARPFit) -> xr.Dataset:
        if self.subjects is not None:
            warn("With `subjects`, GLARP cannot go on from an earlier fit, so it starts afresh.")
            return self._estimate(data)
        same = all(
            getattr(self, name) == getattr(start.model, name) for name in ("family", "transform", "link")
        )
        if not (same and np.array_equal(start._dataset["kernel"], self._terms.kernels)):
            warn("The earlier fit has another family, transform or lags, so this one starts afresh.")
            return self._estimate(data)
        return self._estimate(data, _as_start(start))

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        if self.subjects is not None:
            return estimate_cohort(self._replace(subjects=None), self.subjects, data, earlier)
        return self._estimate(data, _as_start(earlier.fit) if earlier.same_series else None, Kept.of(earlier))

    def _estimate(self, data: xr.DataArray, earlier: Any = None, kept: Kept | None = None) -> xr.Dataset:
        if self.subjects is not None:
            return estimate_cohort(self._replace(subjects=None), self.subjects, data)
        if (counts := counts_for_event_path(self, data)) is not None:
            return estimate_from_events(self, data, counts, kept)
        work = with_common_penalty(with_background(self._checked_work(data, kept=kept), data, self), data)
        earlier = None if work.layout.pooling else earlier
        results = map_blocks(
            fit_block, work.blocks, work.regression, earlier, label="Fitting", resumable=True
        )
        return assemble(work, results, data)


def _as_start(fit: GLARPFit) -> Any:
    """A handle on its `EarlierFit`, or None where the columns or their meaning may change."""
    stored = fit._dataset
    if "memory_coef" in stored or fit.model.nonlinear:
        return None
    intercept = stored["intercept"].values - fit.model._known_intercepts(stored.sizes["series"])
    return share(EarlierFit(fit._weights, *map(np.nan_to_num, (intercept, stored["input_coef"].values))))


def _in_source_order(coef: xr.DataArray) -> xr.DataArray:
    """Labelled weights as (..., target, source), with the targets in the order of the sources."""
    coef = coef.transpose(..., "target", "source")
    if "target" in coef.coords and "source" in coef.coords:
        if set(coef["target"].values) != set(coef["source"].values):
            raise InputError("`coef` should have the same series as targets and as sources.")
        return coef.sel(target=coef["source"].values)
    return coef
