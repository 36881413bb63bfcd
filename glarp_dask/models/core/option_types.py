"""Types that the options of several models have."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Strength = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def _left_open(given: Any) -> Any:
    return None if isinstance(given, str) and given == "auto" else given


AUTO = BeforeValidator(_left_open)
"""In the annotation of a number that tunes itself when it is left out: "auto" means the same."""
