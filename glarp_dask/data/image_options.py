"""Reading options for brain images and for cleaning what was read."""

from pathlib import Path

from pydantic import Field

from glarp_dask._options import Options


class ImageOptions(Options):
    """The part of `ReadOptions` that concerns images."""

    mask: Path | None = Field(
        None, description="Which series to keep: a mask image, or for a table a one-column keep/drop file."
    )
    confounds: list[Path] | Path | None = Field(
        None, description="Tables of nuisance signals to regress out, one for each input file."
    )

    def _wants_cleaning(self) -> bool:
        return self.confounds is not None
