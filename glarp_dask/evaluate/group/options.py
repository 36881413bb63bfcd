"""The options of a group test."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glarp_dask._core.options import Options, Seed


def _as_names(given: Any) -> Any:
    if isinstance(given, str):
        return (given,)
    return tuple(map(str, given)) if isinstance(given, list | tuple) else given


class GroupTestOptions(Options):
    """Test each edge's group mean, a contrast of two groups, or a slope, by permutation."""

    test: str | None = Field(
        default=None,
        description="The column of the participants' table to test: two groups, or numbers for a slope. "
        "Default: the mean of all subjects.",
    )
    covariates: Annotated[tuple[str, ...], BeforeValidator(_as_names)] = Field(
        default=(), description="Columns to adjust for, such as age,sex."
    )
    fdr: float = Field(default=0.05, gt=0, le=1, description="The error rate to control. 1 lists every edge.")
    contrast: Annotated[tuple[str, ...] | None, BeforeValidator(_as_names)] = Field(
        default=None,
        description="Two groups of the tested column: the effect is the first minus the second. Default: the "
        "later in the alphabet minus the earlier.",
    )
    blocks: str | None = Field(
        default=None,
        description="The column that names each subject's family. Families are exchanged as wholes.",
    )
    correction: Literal["fdr", "fwe"] = Field(
        default="fdr",
        description="The error rate: false discoveries, or family-wise (the chance of any false edge).",
    )
    permutations: int = Field(default=5000, ge=100, description="Number of rearrangements of the subjects.")
    seed: Seed = 0

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.contrast is not None and (
            self.test is None or not len(set(self.contrast)) == len(self.contrast) == 2
        ):
            raise ValueError("`contrast` should name two different groups of the column `test`.")
        if self.test in self.covariates:
            raise ValueError(f"{self.test!r} is the tested column, so leave it out of `covariates`.")
        if self.permutations * self.fdr < 1:
            raise ValueError(
                f"No edge can pass at {self.fdr} with {self.permutations:,} `permutations`. Ask for at least "
                f"{10 / self.fdr:,.0f}."
            )
        return self

    @property
    def _columns(self) -> list[str]:
        named = (self.test, *self.covariates, self.blocks)
        return list(dict.fromkeys(name for name in named if name is not None))
