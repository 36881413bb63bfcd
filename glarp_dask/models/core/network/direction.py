"""What must be said of the direction of edges that come from a brain scan."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from glarp_dask.data.readers.images.geometry import is_image


def is_scan(attrs: Mapping[Any, Any]) -> bool:
    """Whether data came from an image, or from a table that was read as a scan's regions."""
    return is_image(attrs) or attrs.get("scan") is True


def direction_caution(stored: xr.Dataset) -> str:
    """Two sentences to go beside the edges of a fit, or nothing if its data are no scan."""
    if not is_scan(stored.attrs["data"]):
        return ""
    links = (
        "The same-step links (lag 0) show which pairs move together."
        if "link_source" in stored
        else "Fit with same_step (--same-step) to see which pairs move together."
    )
    return f"In fMRI, a slower blood-flow response in the source can reverse an edge. {links}"


def direction_facts(stored: xr.Dataset) -> dict[str, str]:
    """The summary's line, if there is one."""
    return {"direction": caution} if (caution := direction_caution(stored)) else {}
