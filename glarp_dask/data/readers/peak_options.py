"""Reading options for peaks over a threshold."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from glarp_dask._core.options import Options


class PeakOptions(Options):
    """The part of `ReadOptions` that concerns extremes."""

    threshold: Annotated[float, Field(allow_inf_nan=False)] | str | None = Field(
        None,
        description="Keep only the peaks above this: a value such as 25, or each series' own quantile, such "
        "as q0.95 or 95%.",
    )
    decluster: int = Field(
        1,
        ge=0,
        description="A cluster of values above the threshold ends after this many steps that are not, and "
        "only its peak is kept. 0 keeps every such value.",
    )

    @field_validator("threshold", mode="before")
    @classmethod
    def _number_or_quantile(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        text = given.strip().lower()
        try:
            if not text.startswith("q") and not text.endswith("%"):
                return float(text)
            level = float(text[1:]) if text.startswith("q") else float(text[:-1]) / 100
        except ValueError:
            level = 0.0
        if not 0 < level < 1:
            raise ValueError("should be a number, or a quantile between 0 and 1 such as q0.95 or 95%")
        return f"q{level:.12g}"
