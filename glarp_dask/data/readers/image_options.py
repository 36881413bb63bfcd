"""Reading options for brain images and for cleaning what was read."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask._core.options import FILE, Options
from glarp_dask.data.readers.inputs import expand

Files = Annotated[list[Path] | Path | None, FILE]


class ImageOptions(Options):
    """The part of `ReadOptions` that concerns images."""

    mask: Files = Field(
        None,
        description="Which series to keep: a mask image (one for all scans, or one for each), or for a table "
        "a one-column file.",
    )
    atlas: Files = Field(None, description="A label image: read the mean of each of its regions.")
    surface: Files = Field(
        None, description="The mesh of each hemisphere, which gives vertices their positions and neighbours."
    )
    tr: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description="Seconds between frames. Without it, the BIDS sidecar says, else the header.",
    )
    detrend: bool = Field(False, description="Remove each series' mean and linear trend, run by run.")
    high_pass: float | None = Field(
        None, gt=0, allow_inf_nan=False, description="Remove drifts slower than this many Hz, such as 0.008."
    )
    standardize: bool = Field(False, description="Give each series mean 0 and variance 1 in every run.")
    smoothing_fwhm: float | None = Field(
        None,
        ge=0,
        allow_inf_nan=False,
        description="Smooth each frame with a Gaussian of this full width at half maximum, in mm.",
    )
    confounds: Files = Field(None, description="Tables of nuisance signals to regress out, one for each run.")
    confound_columns: list[str] | None = Field(
        None,
        description="Names or patterns such as 'trans_*'. Without them: motion, white matter and CSF of an "
        "fMRIPrep table, and every column of any other.",
    )
    censor: Files = Field(
        None, description="One-column files, one for each run: 1 keeps a frame and 0 makes it missing."
    )
    max_displacement: float | None = Field(
        None,
        gt=0,
        description="Make frames missing whose framewise displacement in the confounds is above this, in mm.",
    )
    dummy_scans: int = Field(
        0,
        ge=0,
        description="Make this many frames missing at the start of each run, unless they were cut off "
        "already and only the confounds still have them.",
    )
    events: Files = Field(
        None,
        description="BIDS tables of events, one for all runs or one for each. Each trial_type becomes a "
        "regressor, which the LDS takes as an input.",
    )
    unreadable: Literal["stop", "skip"] = Field(
        "stop",
        description="What a damaged image does: stop the work, or have its run reported and left out.",
    )

    def _wants_cleaning(self) -> bool:
        others = ("mask", "events", "unreadable")
        return any(getattr(self, name) for name in ImageOptions.model_fields if name not in others)


def file_list(files: Any) -> list[Path]:
    """An option that takes one file or several, as a list of local files. Patterns are expanded."""
    given = files if isinstance(files, list | tuple) else [] if files is None else [files]
    found = [path for item in given for path in expand(item)]
    if remote := [path for path in found if "://" in path]:
        raise InputError(f"Images are read from a file system, not from {remote[0]}. Download it first.")
    return [Path(path) for path in found]
