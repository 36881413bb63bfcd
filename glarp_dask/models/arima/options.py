"""The options of `ARIMA`."""

from collections.abc import Sized
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glarp_dask._core.errors import InputError
from glarp_dask._core.options import Seed
from glarp_dask.models.core.model import Model, Result
from glarp_dask.solvers.arma.polynomials import Orders

Count = Annotated[int, Field(ge=0, le=100)]
Differences = Annotated[int, Field(ge=0, le=3)]


def _numbers(names: str) -> BeforeValidator:
    def check(given: Any) -> Any:
        if isinstance(given, str) or not isinstance(given, Sized) or len(given) != len(names.split(",")):
            raise ValueError(f"should be the whole numbers {names}")
        return given

    return BeforeValidator(check)


Order = Annotated[tuple[Count, Differences, Count], _numbers("p,d,q")]
SeasonalOrder = Annotated[tuple[Count, Differences, Count, Annotated[int, Field(ge=0)]], _numbers("P,D,Q,s")]

_LONGEST_REACH = 2000


def check_season(seasonal_order: tuple[int, int, int, int]) -> None:
    *counts, period = seasonal_order
    if any(counts) and period < 2:
        raise InputError(f"The season in 'seasonal_order' is {period} steps long. Give at least 2: P,D,Q,s.")
    if (reach := period * sum(counts)) > _LONGEST_REACH:
        raise InputError(
            f"'seasonal_order' reaches {reach:,} steps back; the limit is {_LONGEST_REACH:,}. Take a long "
            f"season off with prepare=seasonal:{period} instead."
        )


class ARIMAOptions(Model[Result]):
    order: Literal["auto"] | Order = Field(
        default="auto", description="p,d,q: AR lags, differences and MA lags; or chosen for each series."
    )
    seasonal_order: SeasonalOrder = Field(
        default=(0, 0, 0, 0), description="P,D,Q,s: the same for a season of s steps."
    )
    method: Literal["exact", "conditional", "yule-walker", "bayes"] = Field(
        default="exact", description="Exact or conditional likelihood, moments (AR only) or the posterior."
    )
    trend: Literal["auto", "none", "mean", "linear"] = Field(
        default="auto",
        description="Differences remove a mean, and make a linear trend a drift. 'auto' is a mean, and a "
        "drift where the order is chosen and the data show one.",
    )
    max_order: Order = Field(default=(5, 2, 2), description="The largest p,d,q that 'auto' tries.")
    criterion: Literal["aicc", "aic", "bic"] = Field(
        default="aicc", description="How 'auto' chooses p and q."
    )
    max_iter: int = Field(default=200, ge=1, description="Most steps of each likelihood search.")
    draws: int = Field(default=200, ge=20, le=100_000, description="Posterior draws to keep, for 'bayes'.")
    seed: Seed = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_season(self.seasonal_order)
        if self.method == "yule-walker" and (not self._widest.pure_ar or self.trend == "linear"):
            raise InputError(
                "Yule-Walker fits only AR weights and a mean: no MA or seasonal weights, and no linear "
                "trend. Leave those out, or use the method 'exact'."
            )
        if self.trend == "linear" and self._differences[0] + self.seasonal_order[1] > 1:
            raise InputError("Two differences remove a linear trend. Take one less, or leave out 'trend'.")
        return self

    @property
    def _widest(self) -> Orders:
        """Room for the weights of every order that may be tried."""
        p, _, q = self.max_order if self.order == "auto" else self.order
        seasonal_p, _, seasonal_q, period = self.seasonal_order
        no_ma = self.order == "auto" and self.method == "yule-walker"
        return Orders(p, 0 if no_ma else q, seasonal_p, seasonal_q, period or 1)

    @property
    def _differences(self) -> range:
        """The values that d may take."""
        if self.order != "auto":
            return range(self.order[1], self.order[1] + 1)
        most = (1 if self.trend == "linear" else 2) - self.seasonal_order[1]
        return range(max(min(self.max_order[1], most), 0) + 1)
