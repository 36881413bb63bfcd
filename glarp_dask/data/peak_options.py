"""Reading options for peaks over a threshold."""

from pydantic import Field

from glarp_dask._options import Options


class PeakOptions(Options):
    """The part of `ReadOptions` that concerns extremes."""

    threshold: float | None = Field(None, description="Keep only the peaks above this threshold.")
