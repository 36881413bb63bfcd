"""MR. SID: a linear dynamical system with sparse dynamics and localised, smooth maps."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.models.core.model import Strength
from glarp_dask.models.core.same_step.option import SameStepModel
from glarp_dask.models.core.screening import warn_of_unfitted
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects, subjects_of
from glarp_dask.models.lds.dataset import in_standard_order, labelled, lds_dataset, smoothing_of
from glarp_dask.models.lds.em import EMResult, Problem
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.scan import CentredScan, survey
from glarp_dask.models.lds.smoothness import Neighbours
from glarp_dask.models.lds.spectrum import Spectrum, find_spectrum
from glarp_dask.models.lds.tuning import PENALTIES, Tuned, tune

_FEWEST_FRAMES = 8


class LDS(SameStepModel[LDSFit]):
    """Spatial maps, and the sparse directed graph between them.

    Each series is its mean in the run plus C x_t + N(0, R), with R diagonal, and x_{t+1} = A x_t + N(0, I).
    The fit minimises −log p(Y) + penalty ‖A‖₁ + ridge ‖R^-½ C‖², and can keep C x_t smooth in space.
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

    _result = LDSFit

    @model_validator(mode="after")
    def _links_need_a_rotation(self) -> Self:
        if self.same_step and self.rotation == "none":
            raise ValueError(
                "Without a rotation the states' noise is uncorrelated by construction, so `same_step` has "
                "nothing to find. Leave out one of the two."
            )
        return self

    def _estimate_from(self, data: xr.DataArray, start: LDSFit) -> xr.Dataset:
        return self._estimate(data, start._dataset)

    def _estimate(self, data: xr.DataArray, start: xr.Dataset | None = None) -> xr.Dataset:
        subjects, names = subjects_of(data, self.subjects)
        pairs = self._neighbour_pairs(data)
        scan = survey(data, subjects)
        self._check(scan, data)
        spectrum = find_spectrum(scan, self.n_states)
        size = len(spectrum.values)
        if start is not None and start.sizes["state"] != size:
            warn(f"The earlier fit has {start.sizes['state']:,} states, not {size:,}: starting afresh.")
            start = None
        if scan.incomplete.any():
            what = f"smoothing {size} states through {len(scan.examples):,} patterns of missing cells"
            require_memory(
                100 * len(scan.examples) * size**2, what, "Use fewer states, or drop patchy series."
            )
        tuned = self._tuned(scan, spectrum, None if pairs is None else Neighbours.of(scan, pairs))
        plain, final = self._run_em(tuned.problem, spectrum, start)
        self._report(final)

        maps, process = in_standard_order(final.estimate.maps, final.estimate.process)
        smoothing = smoothing_of(scan, maps, process, memory=self.noise_memory)
        dataset = lds_dataset(scan, maps, process, smoothing, final.status)
        trace = np.concatenate([plain, final.trace])
        steps = np.arange(1, len(trace) + 1)
        rotated = (steps > len(plain)) & (self.rotation != "none")
        dataset["objective_trace"] = xr.DataArray(
            trace, {"iteration": steps, "rotated": ("iteration", rotated)}, "iteration"
        )
        dataset = dataset.assign({name: getattr(tuned.problem, name) for name in PENALTIES})
        if tuned.penalties.size:
            dataset["tuning_loss"] = xr.DataArray(tuned.losses, {"tuning_penalty": tuned.penalties})
        return labelled(dataset, data, scan.runs, list(names))

    def _tuned(self, scan: CentredScan, spectrum: Spectrum, neighbours: Neighbours | None) -> Tuned:
        given = {name: value for name in PENALTIES if (value := getattr(self, name)) != "auto"}
        moot = {"smoothness": neighbours is None, "sparsity": self.rotation == "none"}
        wanted = [name for name in PENALTIES if name not in given and not moot.get(name)]
        problem = Problem(
            scan,
            neighbours,
            oblique=self.same_step,
            **{name: value for name, value in given.items() if not moot.get(name)},
        )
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

    def _check(self, scan: CentredScan, data: xr.DataArray) -> None:
        least = self.n_states if isinstance(self.n_states, int) else 1
        n_alive, n_frames = int(scan.usable.sum()), int(scan.seen.sum())
        if not n_alive:
            raise InputError(
                "Every series is constant or missing, so there is nothing to fit. Check the input and mask."
            )
        if n_alive < least:
            raise InputError(
                f"There are {least:,} states but only {n_alive:,} series that vary. Lower `n_states`."
            )
        if n_frames < (needed := max(_FEWEST_FRAMES, 2 * least, least + 2 * len(scan.runs) + 2)):
            raise InputError(
                f"The data are too short: {n_frames:,} observed steps, where {least:,} "
                f"{'states need' if least > 1 else 'state needs'} at least {needed:,}. "
                f"Give {'fewer states or ' if least > 1 else ''}longer runs."
            )
        warn_of_unfitted(data.indexes["series"], scan.status("converged"), "they are left out of the maps")

    def _report(self, result: EMResult) -> None:
        if result.status == "objective rose":
            warn(
                "An EM step made the penalised objective worse, so the fit stopped at the step before. "
                "Look for duplicated or noiseless series, or use fewer states."
            )
        elif result.status == "iteration cap" and self.tol:
            warn(f"EM had not converged after {self.max_iter:,} steps. Raise `max_iter` or `tol`.")
