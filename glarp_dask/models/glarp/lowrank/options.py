"""The options of `LowRankGLARP`."""

from typing import Annotated, Literal

from pydantic import Field

from glarp_dask.models.core.model import AUTO, Positive, Result
from glarp_dask.models.glarp.drivers.base import DriverOptions


class LowRankOptions(DriverOptions[Result]):
    solver: Literal["convex", "greedy"] = Field(
        default="convex", description="Let the nuclear norm set the rank, or add one atom at a time."
    )
    rank_penalty: Annotated[Positive | None, AUTO] = Field(
        default=None, description="The nuclear norm's μ. Default (auto): tuned, and scaled to each series."
    )
    rank: Annotated[int | None, AUTO] = Field(
        default=None, ge=0, description="The most rank-one atoms, over all lags. Default (auto): tuned."
    )
