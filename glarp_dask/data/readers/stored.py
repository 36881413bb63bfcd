"""What the readers of files with named arrays know of an array before they choose it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stored:
    """An array of a file, not yet loaded."""

    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], Any]
