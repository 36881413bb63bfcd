"""MR. SID: a linear dynamical system with sparse dynamics and localised, smooth maps."""

import hashlib
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.files import names_store
from glarp_dask._core.limits import require_memory
from glarp_dask._core.options import FILE
from glarp_dask._core.types import Array
from glarp_dask.data.run_labels import label_names
from glarp_dask.data.series import as_series, segment_slices
from glarp_dask.engine.checkpoints import checkpoints_for
from glarp_dask.models.core.inputs.tables import INPUTS_HELP, Inputs
from glarp_dask.models.core.model import Strength, load
from glarp_dask.models.core.same_step.option import SameStepModel
from glarp_dask.models.core.screening import warn_of_unfitted
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects, subjects_of
from glarp_dask.models.lds.cohort import subspace
from glarp_dask.models.lds.cohort.em import CohortProblem
from glarp_dask.models.lds.cohort.gather import fit_on_held_maps
from glarp_dask.models.lds.cohort.given_maps import of_fit, of_template
from glarp_dask.models.lds.cohort.runs import Runs, better_cut_by_runs
from glarp_dask.models.lds.cohort.sample import from_sample
from glarp_dask.models.lds.cohort.subject import HeldMaps
from glarp_dask.models.lds.dataset import (
    in_standard_order,
    labelled,
    lds_dataset,
    smoothing_of,
    with_penalties,
    with_trace,
)
from glarp_dask.models.lds.em import EMResult, Problem
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.inputs import settled_table, with_table
from glarp_dask.models.lds.scan import CentredScan, survey
from glarp_dask.models.lds.smoothness import Neighbours
from glarp_dask.models.lds.spectrum import Spectrum, find_spectrum
from glarp_dask.models.lds.tuning import PENALTIES, Tuned, tune

_FEWEST_FRAMES = 8
_OTHER_PASSES = subspace.PASSES + 2  # the sample before, and the subjects' own fits after
_PASSES_FROM_DISK = 6


def _as_text(path: object) -> object:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class LDS(SameStepModel[LDSFit]):
    """Spatial maps, and the sparse directed graph between them.

    Each series is its mean in the run plus C x_t + N(0, R), with R diagonal. For any inputs u,
    x_t = A x_{t−1} + B u_t + N(0, I). The fit minimises −log p(Y) + penalty ‖A‖₁ + ridge ‖R^-½ C‖², and can
    keep C x_t smooth in space.
    """

    n_states: Literal["auto", "profile"] | Annotated[int, Field(ge=1)] = Field(
        default="auto",
        description="Number of states. auto counts the components above the noise; profile takes the "
        "first elbow of the singular values.",
    )
    penalty: Literal["auto"] | Strength = Field(
        default="auto", description="Weight of ‖A‖₁, which makes the graph sparse. auto uses held-out frames."
    )
    ridge: Literal["auto"] | Strength = Field(
        default="auto", description="Weight of ‖R^-½ C‖², which shrinks the maps. auto uses held-out frames."
    )
    smoothness: Literal["auto"] | Strength = Field(
        default="auto",
        description="Weight of the differences between neighbouring voxels or vertices; 1 smooths over about "
        "one of them. auto uses held-out frames, and is 0 for data without neighbours.",
    )
    sparsity: Literal["auto"] | Strength = Field(
        default="auto",
        description="After the rotation, fade loadings under this many standard errors to a fifth. auto "
        "uses held-out frames, and is 0 if none of the three options above needs them.",
    )
    rotation: Literal["varimax", "none"] = Field(
        default="varimax", description="varimax turns the states so that each map is localised."
    )
    subjects: Subjects = Field(
        default=None, description=f"Share the maps but give each subject a transition matrix: {SUBJECTS_HELP}"
    )
    noise_memory: bool = Field(
        default=True,
        description="If what the states leave of each series is autocorrelated, carry it into forecasts.",
    )
    max_iter: int = Field(
        default=200, ge=1, description="Most EM steps, before and after the rotation together."
    )
    tol: float = Field(
        default=1e-5, ge=0, description="Stop when a step gains less than this for each observed value."
    )
    inputs: Inputs = Field(
        default=None, description=f"{INPUTS_HELP} Any 'events' of the data are inputs too."
    )
    max_passes: int | None = Field(
        default=None,
        ge=_OTHER_PASSES + 1,
        description=f"Most readings of a large cohort; all but {_OTHER_PASSES} are EM steps. The default is "
        f"{_PASSES_FROM_DISK} for data on disk, and as many as EM needs for data in memory.",
    )
    maps: Annotated[str | None, BeforeValidator(_as_text), FILE] = Field(
        default=None,
        description="Hold the maps of this stored LDS fit, or of this template image, and fit only each "
        "subject's states, graph and own maps.",
    )

    _result = LDSFit
    _maps_of: xr.Dataset | None = PrivateAttr(default=None)
    """During `transform`, what the fit with the maps stores."""

    @model_validator(mode="after")
    def _links_need_a_rotation(self) -> Self:
        if self.same_step and self.rotation == "none":
            raise ValueError(
                "Without a rotation the states' noise is uncorrelated by construction, so `same_step` has "
                "nothing to find. Leave out one of the two."
            )
        return self

    def _settled(self, data: xr.DataArray) -> Self:
        if self.inputs is None:
            return self
        return self.model_copy(update={"inputs": settled_table(self.inputs, data)})

    def _estimate_from(self, data: xr.DataArray, start: LDSFit) -> xr.Dataset:
        return self._estimate(data, start._dataset)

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
            dataset = self._on_given_maps(data, Runs.of(data, subjects), names)
        elif better_cut_by_runs(data):
            dataset = self._by_runs(data, Runs.of(data, subjects), names, start)
        else:
            dataset = self._by_series(data, survey(data, subjects), start)
        status = dataset["status"].values
        warn_of_unfitted(data.indexes["series"], status, "they are left out of the maps")
        return labelled(dataset, data, segment_slices(data), names)

    def _by_series(self, data: xr.DataArray, scan: CentredScan, start: xr.Dataset | None) -> xr.Dataset:
        spectrum, tuned = self._spectrum_and_penalties(scan, self._neighbour_pairs(data))
        plain, final = self._run_em(tuned.problem, spectrum, _if_as_large(start, len(spectrum.values)))
        self._report(final.status)
        maps, process = in_standard_order(final.estimate.maps, final.estimate.process)
        smoothing = smoothing_of(scan, maps, process, memory=self.noise_memory)
        dataset = lds_dataset(scan, maps, process, smoothing, final.status)
        dataset["roughness"] = ("target", "source"), tuned.problem.smoothness * maps.roughness
        dataset = with_trace(dataset, plain, final.trace, rotated=self.rotation != "none")
        return with_penalties(dataset, tuned.problem.penalties._asdict(), tuned.penalties, tuned.losses)

    def _by_runs(
        self, data: xr.DataArray, cohort: Runs, names: list[str], start: xr.Dataset | None
    ) -> xr.Dataset:
        pairs, rotate = self._neighbour_pairs(data), self.rotation != "none"
        tuner = partial(self._spectrum_and_penalties, pairs=pairs)
        sample = from_sample(cohort, tuner, self._least_states, self._given_penalties(pairs is not None))
        start = _if_as_large(start, sample.loadings.shape[1])
        guess = sample.loadings if start is None else start["loadings"].values
        census, first = subspace.principal_start(cohort, guess, sample.precision)

        totals = census.totals(cohort)
        problem = CohortProblem(
            cohort, totals, None if pairs is None else Neighbours.of(totals, pairs), sample.penalties
        )
        free = replace(problem, penalties=sample.penalties._replace(penalty=0.0)) if rotate else problem
        passes = self.max_passes or (_PASSES_FROM_DISK if data.chunks else self.max_iter + _OTHER_PASSES)
        steps = min(self.max_iter, passes - _OTHER_PASSES)
        result = free.run_em(first, steps, self.tol)
        maps = problem.finished(result.estimate, rotate=rotate, oblique=self.same_step)

        held = HeldMaps(maps, self.max_iter * (len(names) > 1), self.tol, self.noise_memory)
        dataset, objective, status = fit_on_held_maps(
            cohort, names, held, result.status, sample.penalties.ridge
        )
        if status == result.status == "iteration cap" and steps < self.max_iter and self.tol:
            warn(
                f"EM stopped at {passes:,} readings of the data. Its last step gained {result.gain:.1g} "
                f"for each value, where `tol` is {self.tol:g}. Raise `max_passes` to go on."
            )
        else:
            self._report(status)
        dataset = with_trace(dataset, result.trace, np.array([objective]), rotated=rotate)
        return with_penalties(dataset, sample.penalties._asdict(), sample.tried, sample.losses)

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

    def _on_given_maps(self, data: xr.DataArray, cohort: Runs, names: list[str]) -> xr.Dataset:
        stored = self._maps_of
        given = of_template(Path(str(self.maps)), data) if stored is None else of_fit(stored)
        if self.n_states not in ("auto", "profile", size := given.loadings.shape[1]):
            raise InputError(
                f"{self.maps} has {size:,} maps, but `n_states` is {self.n_states}. Leave that out."
            )
        if self.penalty != "auto":
            given = given._replace(penalty=self.penalty, per_frames=None)
        process = given.process.with_inputs(cohort.inputs[0].shape[1])
        given = given._replace(process=process.of_subjects(np.zeros(len(names), dtype=int)))
        held = HeldMaps(given, self.max_iter, self.tol, self.noise_memory, own_maps=True)
        with checkpoints_for(lambda: hashlib.sha256(given.loadings.tobytes()).hexdigest()):
            dataset, objective, status = fit_on_held_maps(cohort, names, held)
        self._report(status)
        if stored is not None:
            dataset["status"] = "series", np.where(given.usable, dataset["status"], stored["status"])
        return with_trace(dataset, np.empty(0), np.array([objective]), rotated=False)

    @property
    def _least_states(self) -> int:
        return self.n_states if isinstance(self.n_states, int) else 1

    def _spectrum_and_penalties(self, scan: CentredScan, pairs: Array | None) -> tuple[Spectrum, Tuned]:
        self._check(scan)
        spectrum = find_spectrum(scan, self.n_states)
        if scan.incomplete.any():
            size = len(spectrum.values)
            what = f"smoothing {size} states through {len(scan.examples):,} patterns of missing cells"
            require_memory(
                100 * len(scan.examples) * size**2, what, "Use fewer states, or drop patchy series."
            )
        return spectrum, self._tuned(scan, spectrum, None if pairs is None else Neighbours.of(scan, pairs))

    def _given_penalties(self, has_neighbours: bool) -> dict[str, float]:
        """Those that need no tuning: the user's, and zero for any that could have no effect."""
        given = {name: value for name in PENALTIES if (value := getattr(self, name)) != "auto"}
        moot = {"smoothness": not has_neighbours, "sparsity": self.rotation == "none"}
        return given | {name: 0.0 for name, is_moot in moot.items() if is_moot}

    def _tuned(self, scan: CentredScan, spectrum: Spectrum, neighbours: Neighbours | None) -> Tuned:
        given = self._given_penalties(neighbours is not None)
        wanted = [name for name in PENALTIES if name not in given]
        problem = Problem(scan, neighbours, oblique=self.same_step, **given)
        if wanted in ([], ["sparsity"]):
            return Tuned(problem, np.empty(0), np.empty(0))
        return tune(problem, spectrum, wanted, rotate=self.rotation != "none")

    def _run_em(
        self, problem: Problem, spectrum: Spectrum, start: xr.Dataset | None
    ) -> tuple[Array, EMResult]:
        """The objective's trace before any rotation, and the result of the last run of EM."""
        # Until the states are rotated their axes are arbitrary, and sparsity along them would mean nothing.
        free, earlier = problem if self.rotation == "none" else replace(problem, penalty=0.0), None
        if start is not None:
            transition = start["transition"].values.mean(axis=0)
            earlier = free.start_from(start["loadings"].values, start["noise_variance"].values, transition)
        if self.rotation == "none":
            return np.empty(0), free.run_em("EM", spectrum, self.max_iter, self.tol, earlier)
        most = self.max_iter - max(1, self.max_iter // 6)
        first = free.run_em("EM", spectrum, most, self.tol, earlier)
        second = problem.run_rotated_em(first.estimate, self.max_iter - len(first.trace), self.tol)
        stopped_early = first.status != "converged" and second.status != "objective rose"
        return first.trace, second._replace(status=first.status) if stopped_early else second

    def _neighbour_pairs(self, data: xr.DataArray) -> Array | None:
        if self.smoothness == 0 or (self.smoothness == "auto" and "geometry" not in data.attrs):
            return None
        from glarp_dask.data.readers.images.geometry import neighbour_pairs

        try:
            pairs = neighbour_pairs(data["series"], data.attrs)
        except InputError:
            if self.smoothness == "auto":
                return None
            raise
        return pairs if len(pairs) else None

    def _check(self, scan: CentredScan) -> None:
        least = self._least_states
        n_alive, n_frames = int(scan.usable.sum()), int(scan.seen.sum())
        if not n_alive:
            raise InputError(
                "Every series is constant or missing, so there is nothing to fit. Check the input and mask."
            )
        if n_alive < least:
            raise InputError(
                f"There are {least:,} states but only {n_alive:,} series that vary. Lower `n_states`."
            )
        n_inputs = scan.inputs.shape[1]
        if n_frames < (needed := max(_FEWEST_FRAMES, 2 * least, least + n_inputs + 2 * len(scan.runs) + 2)):
            raise InputError(
                f"The data are too short: {n_frames:,} observed steps, where {least:,} "
                f"{'states need' if least > 1 else 'state needs'} at least {needed:,}"
                f"{f' with {n_inputs:,} inputs' if n_inputs else ''}. "
                f"Give {'fewer states or ' if least > 1 else ''}longer runs."
            )

    def _report(self, status: str) -> None:
        if status == "objective rose":
            warn(
                "An EM step made the penalised objective worse, so the fit stopped at the step before. "
                "Look for duplicated or noiseless series, or use fewer states."
            )
        elif status == "iteration cap" and self.tol:
            warn(f"EM had not converged after {self.max_iter:,} steps. Raise `max_iter` or `tol`.")


def _if_as_large(start: xr.Dataset | None, size: int) -> xr.Dataset | None:
    if start is not None and start.sizes["state"] != size:
        warn(f"The earlier fit has {start.sizes['state']:,} states, not {size:,}: starting afresh.")
        return None
    return start


def load_lds(path: str) -> LDSFit:
    if not isinstance(fit := load(path), LDSFit):
        raise InputError(
            f"{path} holds a {type(fit.model).__name__} fit, which has no maps. Give an LDS fit."
        )
    return fit
