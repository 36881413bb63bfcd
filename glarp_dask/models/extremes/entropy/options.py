"""The options of `TransferEntropy`."""

from typing import Literal

from pydantic import Field

from glarp_dask._core.options import Seed
from glarp_dask.models.core.model import Result
from glarp_dask.models.core.network.neighbours import LocalNetwork


class EntropyOptions(LocalNetwork[Result]):
    estimator: Literal["neighbours", "discrete"] = Field(
        default="neighbours", description="Entropies from nearest neighbours, or from counts in bins."
    )
    neighbours: int = Field(default=8, ge=1, le=100, description="The k of the nearest-neighbour estimator.")
    bins: int = Field(default=3, ge=2, le=1000, description="Equally full bins of the discrete estimator.")
    alpha: float = Field(
        default=0.05, gt=0, lt=1, description="The rough chance of a false edge into each target."
    )
    max_rows: int = Field(
        default=2000, ge=200, description="Rows, evenly spread, that the nearest-neighbour estimator uses."
    )
    seed: Seed = 0
