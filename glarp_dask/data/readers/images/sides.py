"""Which hemisphere a GIFTI file or a mesh belongs to."""

import re
from pathlib import Path
from typing import Any

LEFT, RIGHT = "CORTEX_LEFT", "CORTEX_RIGHT"
UNKNOWN = "CORTEX"
STRUCTURE_KEY = "AnatomicalStructurePrimary"
GIFTI_NAMES = {LEFT: "CortexLeft", RIGHT: "CortexRight"}
_IN_NAME = {LEFT: r"hemi-L|L|lh|[Ll]eft", RIGHT: r"hemi-R|R|rh|[Rr]ight"}


def side_of(path: Path, image: Any = None) -> str | None:
    """By the file's metadata, else by its name as BIDS, the HCP and FreeSurfer write it."""
    stated = [part.meta.get(STRUCTURE_KEY) for part in (image, *image.darrays[:1])] if image else []
    sides = [side for side, name in GIFTI_NAMES.items() if name in stated] or [
        side for side, words in _IN_NAME.items() if re.search(rf"(^|[._])({words})([._]|$)", path.name)
    ]
    return sides[0] if len(sides) == 1 else None
