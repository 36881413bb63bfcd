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

    This is the model of *An M-Estimator for Reduced-Rank High-Dimensional Linear Dynamical System
    Identification* (MR. SID).

    **Options.**

    - `n_states="profile"` is the paper's first elbow, which usually gives far fewer states than `"auto"`.
    - `penalty` is weighed against the summed log-likelihood, and √(frames) is a moderate value.
    - `ridge` shrinks the maps, but does not smooth them.
    - `smoothness` adds ½ `smoothness` Σ_t Σ_{i~j} ((c_i − c_j)′x_t)² / s² over neighbours i~j, where s² is
      the series' median variance.
    - `rotation="none"` gives the paper's plain estimate, whose maps are mixtures.

    Penalties left at `"auto"` are chosen one after another: a short fit to the first 80% of each run is
    scored by its one-step likelihood on the rest. The means and the starting values use all frames. Under 200
    frames in all, too few are left to judge `penalty`, and it is the square root of a subject's frames.

    The noise of a real scan is correlated, so much of it passes for signal, and `n_states="auto"` often
    reaches its limit and warns. The limit is the least of an eighth of the series and a tenth of the frames,
    kept between 30 and 150, and never over half the series or a quarter of the frames. Give a number when the
    states are to be interpreted.

    Missing cells, censored frames and runs of unequal length are handled exactly. A fit needs at least 8
    frames, and twice as many as states. All runs start from one fitted N(m, κ I); for a single run κ is 1, as
    in the paper.

    **Inputs.** The inputs u are the columns of `inputs`, in any form that GLARP takes, and the regressors of
    data that were read with `events`. Each loses its mean in the run. B has no penalty, and each subject has
    their own. Edges, their tests and group tests are then net of the inputs. Where an input is missing, the
    fit takes the run's mean and warns; tests skip the step, and `predict` gives NaN there. `forecast`,
    `predict` and `transform` take `inputs` for other times or runs. Coming events that are not given stay at
    their mean, with a warning.

    **Links within one step.** A plain LDS has uncorrelated state noise, so it mixes the maps of states that
    move together. With `same_step`, an oblique rotation (promax) follows varimax, which keeps the maps apart
    and lets the noise be correlated. The links are tested on the smoothed states, for each subject alone.
    They rest on the maps being localised: maps that really overlap can show as a link.

    **Given maps.** With `maps` from a stored fit, the maps, the noise R and the states' noise are held, and
    `penalty` is the fit's, scaled by the root of the subject's frames. With a template, the maps are the
    volumes of the image, or the regions of an atlas, in their own order and scale. R is then estimated for
    each run, the states' noise is estimated for each subject and may be correlated, and `penalty` is the root
    of the subject's frames.

    **How it is fitted.**

    1. A block SVD and a VAR on its components give the start.
    2. EM runs with parameter expansion: each step estimates the states' noise too and whitens it back, unless
       that would raise the objective. Workers sum C′R⁻¹C and Y R⁻¹C over blocks of series; the coordinator
       runs the Kalman smoother and updates A. With up to 2,000 frames, many more series, no missing cells and
       no smoothness, most steps use Y R⁻¹Y′ instead of the data.
    3. The maps are rotated and then held, and the last steps fit the sparse A. With `rotation="none"` the
       penalty applies from the start and everything is updated to the end.

    Data of over 2²⁴ cells are multiplied in single precision. Up to 512 MB of centred data stay in memory;
    larger data are read again in each pass.

    **A large cohort is cut by runs.** Workers read whole runs, and hand back sums that are added in a fixed
    tree. The coordinator holds the maps and each subject's d × d sums. States and run means pass through it
    to a temporary file (in `TMPDIR`). A fit that is run again goes on from its last whole reading. The stages
    read the cohort this often:

    1. A part of one reading: the number of states and the penalties are chosen on at least four evenly spaced
       runs, of 1,200 frames or more in all. `smoothness` and `penalty` are then scaled to the cohort.
    2. Once or twice: subspace iteration finds the principal components. One reading does if the next
       component is under a tenth of the last.
    3. Once or more: EM runs until the shared parameters gain less than `tol` in EM's bound, or `max_passes`
       is reached.
    4. Once: on the rotated maps, each subject's A is fitted to convergence.

    `max_passes` is 6 for data on disk, and a fit that stops there says how much its last step gained. Dask's
    setting `glarp.lds-cut` forces the cut to `runs` or `series`; the two agree to the tolerance of EM.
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
        """As for every model. With `maps`, those are held and only the subjects' own parts are fitted."""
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
