"""MR. SID: a linear dynamical system with sparse dynamics and localised, smooth maps."""

from typing import Any, Self

import xarray as xr
from pydantic import PrivateAttr

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import names_store
from glarp_dask.data.run_labels import label_names
from glarp_dask.data.series import as_series, segment_slices
from glarp_dask.models.core.model import load
from glarp_dask.models.core.screening import warn_of_unfitted
from glarp_dask.models.core.subjects import Subjects, subjects_of
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.lds.by_series import fit_by_series
from glarp_dask.models.lds.cohort.fitting import fit_by_runs, fit_on_given_maps
from glarp_dask.models.lds.cohort.runs import Runs, better_cut_by_runs
from glarp_dask.models.lds.dataset import (
    labelled,
)
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.inputs import settled_table, with_table
from glarp_dask.models.lds.options import LDSOptions
from glarp_dask.models.lds.scan import survey
from glarp_dask.models.lds.tuning import PENALTIES


class LDS(LDSOptions):
    """Spatial maps, and the sparse directed graph between them.

    Each series is its mean in the run plus C x_t + N(0, R), with R diagonal. For any inputs u,
    x_t = A x_{t−1} + B u_t + N(0, I). The fit minimises −log p(Y) + penalty ‖A‖₁ + ridge ‖R^-½ C‖², and can
    keep C x_t smooth in space. The regressors of any `events` of the data are inputs too.
    """

    _result = LDSFit
    _maps_of: xr.Dataset | None = PrivateAttr(default=None)
    """During `transform`, what the fit with the maps stores."""

    def _settled(self, data: xr.DataArray) -> Self:
        if self.inputs is None:
            return self
        return self.model_copy(update={"inputs": settled_table(self.inputs, data)})

    def _estimate_from(self, data: xr.DataArray, start: LDSFit) -> xr.Dataset:
        return self._estimate(data, start._dataset)

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        stored = earlier.stored
        if self.maps and not names_store(self.maps):  # a template, beside which nothing is tuned
            return self._estimate(data)
        if self.maps or "ridge" not in stored:
            return self._estimate_on_held_maps(data, earlier)
        tuned = {name: float(stored.get(name, 0.0)) for name in PENALTIES if getattr(self, name) == "auto"}
        if (
            "penalty" in tuned
        ):  # it stands beside a sum over a subject's frames, whose noise grows as their root
            n_subjects = max(len(subjects_of(data, self.subjects)[1]), 1)
            tuned["penalty"] *= earlier.growth * (stored.sizes["subject"] / n_subjects) ** 0.5
        model = self._replace(n_states=stored.sizes["state"], **tuned)
        return model._estimate(data, stored if earlier.same_series else None)

    def _estimate_on_held_maps(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        if not earlier.same_series:
            raise InputError(
                "This fit holds the maps of another, so an update needs the same series in the same order. "
                "Give those, or use `transform`."
            )
        holding = self.model_copy()
        holding._maps_of = earlier.stored
        return holding._estimate(data)

    def _transformed(self, fit: LDSFit, data: xr.DataArray, subjects: Subjects, inputs: Any) -> LDSFit:
        if inputs is None and self.inputs is not None and "clock" not in self.inputs.attrs:
            raise InputError("The fit's `inputs` are those of its own runs. Give `inputs` for the new ones.")
        if subjects is None and self.subjects is not None:
            label = self.subjects if isinstance(self.subjects, str) else "subject"
            subjects = label if label in label_names(data) else "segments"
        model = self._replace(
            subjects=subjects,
            inputs=self.inputs if inputs is None else inputs,
            n_states=fit.loadings.sizes["state"],
        )
        from_template = self.maps and not names_store(self.maps)
        return model.fit(data) if from_template else model._on_maps_of(fit, data)

    def _estimate(self, data: xr.DataArray, start: xr.Dataset | None = None) -> xr.Dataset:
        data = with_table(data, self.inputs)
        subjects, names = subjects_of(data, self.subjects)
        if self.maps or self._maps_of is not None:
            dataset = fit_on_given_maps(self, data, Runs.of(data, subjects), names, self._maps_of)
        elif better_cut_by_runs(data):
            dataset = fit_by_runs(self, data, Runs.of(data, subjects), names, start)
        else:
            dataset = fit_by_series(self, data, survey(data, subjects), start)
        status = dataset["status"].values
        warn_of_unfitted(data.indexes["series"], status, "they are left out of the maps")
        return labelled(dataset, data, segment_slices(data), names)

    def fit(self, data: Any, *, start: LDSFit | None = None) -> LDSFit:
        if self.maps and names_store(self.maps) and self._maps_of is None:
            return self._on_maps_of(load_lds(self.maps), data)
        return super().fit(data, start=start)

    def _on_maps_of(self, fit: LDSFit, data: Any) -> LDSFit:
        from glarp_dask.data.readers.images.common_series import on_series_of

        data = on_series_of(as_series(data), fit._dataset["series"], fit._dataset.attrs["data"])
        holding = self.model_copy()
        holding._maps_of = fit._dataset
        result = holding.fit(fit._matched(data))
        result.model._maps_of = None
        return result


def load_lds(path: str) -> LDSFit:
    if not isinstance(fit := load(path), LDSFit):
        raise InputError(
            f"{path} holds a {type(fit.model).__name__} fit, which has no maps. Give an LDS fit."
        )
    return fit
