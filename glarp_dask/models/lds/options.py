"""The options of the LDS."""

import os
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glarp_dask._core.options import FILE
from glarp_dask.models.core.inputs.tables import INPUTS_HELP, Inputs
from glarp_dask.models.core.model import Strength
from glarp_dask.models.core.same_step.option import SameStepModel
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.tuning import PENALTIES

OTHER_PASSES = 4  # one for the sample, up to two for the principal components, one for the subjects' fits
PASSES_FROM_DISK = 6


def _as_text(path: object) -> object:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class LDSOptions(SameStepModel[LDSFit]):
    """What `LDS` is given."""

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
    inputs: Inputs = Field(default=None, description=INPUTS_HELP)
    max_passes: int | None = Field(
        default=None,
        ge=OTHER_PASSES + 1,
        description=f"Most readings of a large cohort; up to {OTHER_PASSES} are no EM steps. The default is "
        f"{PASSES_FROM_DISK} for data on disk, and as many as EM needs for data in memory.",
    )
    maps: Annotated[str | None, BeforeValidator(_as_text), FILE] = Field(
        default=None,
        description="Hold the maps of this stored LDS fit, or of this template image, and fit only each "
        "subject's states, graph and own maps.",
    )

    @model_validator(mode="after")
    def _links_need_a_rotation(self) -> Self:
        if self.same_step and self.rotation == "none":
            raise ValueError(
                "Without a rotation the states' noise is uncorrelated by construction, so `same_step` has "
                "nothing to find. Leave out one of the two."
            )
        return self

    @property
    def _least_states(self) -> int:
        return self.n_states if isinstance(self.n_states, int) else 1

    def _given_penalties(self, has_neighbours: bool) -> dict[str, float]:
        """Those that need no tuning: the user's, and zero for any that could have no effect."""
        given = {name: value for name in PENALTIES if (value := getattr(self, name)) != "auto"}
        moot = {"smoothness": not has_neighbours, "sparsity": self.rotation == "none"}
        return given | {name: 0.0 for name, is_moot in moot.items() if is_moot}
