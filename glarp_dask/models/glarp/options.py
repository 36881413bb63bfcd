"""The options that all GLARP models have, and the defaults that depend on the data."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, field_validator, model_validator

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import Family
from glarp_dask.models.core.inputs.tables import INPUTS_HELP, Exposure, Inputs
from glarp_dask.models.core.model import Positive, Result, Strength
from glarp_dask.models.core.network.neighbours import MaxDistance, Neighbours
from glarp_dask.models.core.network.pairs import AllowedEdges, PairTable, Targets, warn_of_doubtful_matrix
from glarp_dask.models.core.same_step.option import SameStepModel
from glarp_dask.models.glarp.covariates import (
    Covariates,
    input_columns,
    log_exposure,
    seasons,
    settled_inputs,
)
from glarp_dask.models.glarp.defaults import event_defaults, for_rhythms, is_long_log
from glarp_dask.models.glarp.seasons import calendar_rhythms
from glarp_dask.models.glarp.splines import Splines, trial_splines
from glarp_dask.models.glarp.terms import Kernels, Terms

FamilyName = Literal[
    "gaussian",
    "poisson",
    "bernoulli",
    "binomial",
    "negative_binomial",
    "exponential",
    "com_poisson",
    "gumbel",
]
if TYPE_CHECKING:  # what a caller may give, which is more than what is kept
    Periods = Any
else:
    Periods = tuple[Literal["day", "week", "year"] | Annotated[float, Field(gt=1)], ...]

_LOG_LINKS = ("poisson", "negative_binomial", "exponential", "com_poisson")
_STEPS_FOR_ONE_FOLD = 30_000


class GLARPOptions(SameStepModel[Result]):
    family: FamilyName = Field(description="The distribution of each value, given the past.")
    lags: Annotated[int, Field(ge=1)] | Literal["auto"] | None = Field(
        default=None,
        description="How many steps back a series can act; auto finds that in the data. Default: 1, or a "
        "long memory for event logs.",
    )
    kernels: Kernels = Field(
        default=None, description="Spread each effect over the lags by a few fixed shapes, instead of freely."
    )
    n_kernels: int = Field(default=3, ge=1, description="How many such shapes.")
    nonlinear: bool = Field(
        default=False,
        description="Let effects be curved, and pairs of sources act through their product.",
    )
    transform: Literal["identity", "log1p", "clip"] | None = Field(
        default=None,
        description="Applied to past values. Default: log1p for counts and durations, else identity.",
    )
    clip: Positive = Field(default=1.0, description="The cap of the transform 'clip'.")
    penalty: Literal["auto", "cv", "ebic", "paper"] | Strength = Field(
        default="auto",
        description="The lasso's λ, or how to choose it: cross-validation in time order (auto or cv), EBIC, "
        "or 0.1/√T.",
    )
    folds: int | None = Field(
        default=None, ge=1, description="Folds in cross-validation. Default: 3, or 1 from 30,000 steps on."
    )
    penalty_weights: PairTable = Field(
        default=None,
        description="A factor on the penalty of each pair: a matrix or a source,target,weight table.",
    )
    allowed_edges: AllowedEdges = None
    max_distance: MaxDistance = None
    targets: Targets = None
    bounds: tuple[float | None, float | None] | None = Field(
        default=None, description="The lowest and highest weight, such as 0,inf."
    )
    group: bool = Field(default=False, description="Keep or drop all the lags of a pair together.")
    l1_ratio: float = Field(
        default=1.0, gt=0, le=1, description="Below 1, part of the penalty is ridge (elastic net)."
    )
    relax: bool = Field(default=False, description="Refit the chosen edges without the penalty.")
    intercept: float | tuple[float, ...] | None = Field(
        default=None, description="A known intercept, or one for each series. Default: fitted."
    )
    dispersion: Positive | None = Field(
        default=None,
        description="A known size k (negative binomial), ν (COM-Poisson) or σ (Gumbel, Gaussian). "
        "Default: fitted.",
    )
    trials: int | None = Field(default=None, ge=1, description="The number of trials of the binomial family.")
    exposure: Exposure = Field(
        default=None, description="What rates are proportional to: a value for each series, step or cell."
    )
    inputs: Inputs = Field(default=None, description=INPUTS_HELP)
    splines: Splines = Field(
        default=None,
        description="Smooth effects: the knots, or their number, for columns of the inputs or for "
        "segment_time, as in speed=5. Default for counts with a tuned penalty and no inputs: segment_time, "
        "if a response repeats in each trial.",
    )
    seasonal: Periods | None = Field(
        default=None,
        description="Periods of seasonal terms: day, week, year or numbers of steps; empty for none. "
        "Default with a tuned penalty: those calendar periods that the data follow.",
    )
    harmonics: int = Field(
        default=2,
        ge=1,
        description="Sine and cosine pairs for each period. Periods that are found may get up to 6.",
    )
    activity: bool | None = Field(
        default=None,
        description="Let the recent total of all series act on each, so that busy spells make no edges.",
    )
    pool: Literal["auto"] | bool = Field(
        default="auto",
        description="Let the series share weights for their own past, the total of all, seasons and inputs. "
        "auto does so where the penalty is tuned and the folds prefer it.",
    )
    neighbours: Neighbours = None
    link: Literal["log", "additive"] = Field(
        default="log", description="For counts: whether effects multiply the mean, or add to it."
    )
    people: bool | None = Field(
        default=None,
        description="Treat an event log as one of people: no weight is negative, and scores also count the "
        "time that two are active together. Default: if its bins are a second or longer and span three days.",
    )
    score_by: Literal["evidence", "caused"] = Field(
        default="evidence",
        description="What scores() gives: the evidence for an edge or, under the additive link, the events "
        "that it is expected to have caused.",
    )
    gaps: Literal["fill", "drop"] = Field(
        default="fill",
        description="Fill a source's missing values from the past and from other series, or drop the rows "
        "that need them.",
    )
    tol: Positive | None = Field(default=None, description="Relative slack in the optimality conditions.")
    max_iter: int | None = Field(default=None, ge=1, description="Cap on the solver's iterations.")

    _before_they_existed = MappingProxyType({"gaps": "drop", "pool": False})

    @field_validator("seasonal", mode="before")
    @classmethod
    def _one_period_or_several(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str | int | float) else given

    @field_validator("intercept", mode="before")
    @classmethod
    def _true_means_fitted(cls, given: Any) -> Any:
        return None if given is True else given

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        low, high = self._bounds
        if not low <= 0 <= high:
            raise ValueError(f"`bounds` is {self.bounds}, but it must include 0, the weight of no edge.")
        if (self.family == "binomial") != (self.trials is not None):
            raise ValueError("The binomial family, and no other, needs `trials`.")
        if self.dispersion is not None and not self._family.has_dispersion:
            raise ValueError(f"The {self.family} family has no `dispersion`. Leave it out.")
        if self.exposure is not None and self.family not in _LOG_LINKS:
            raise ValueError(
                f"`exposure` scales a rate, so it needs one of the families {', '.join(_LOG_LINKS)}."
            )
        if self.activity and not self._family.discrete:
            raise ValueError("`activity` is a total of counts, so it needs a family for counts.")
        if isinstance(self.kernels, str) and self.lags is None:
            raise ValueError("`kernels` needs `lags`, the number of steps that they span.")
        if self.link == "additive":
            if self.family not in ("poisson", "negative_binomial"):
                raise ValueError("The additive link needs the poisson or the negative_binomial family.")
            if self.bounds and self.bounds[0] is not None and self.bounds[0] < 0:
                raise ValueError("The additive link has no negative weights. Start `bounds` at 0.")
        if self.score_by == "caused" and (self.link != "additive" or self.people or self.same_step):
            raise ValueError("score_by='caused' needs link='additive', and neither `people` nor `same_step`.")
        if self.people and not self._family.discrete:
            raise ValueError("`people` is for logs of events, so it needs a family for counts.")
        if self.nonlinear and (self.link == "additive" or self.activity or np.isfinite(self._bounds).any()):
            raise ValueError(
                "`nonlinear` cannot go with `bounds`, `activity` or the additive link. Leave one out."
            )
        if self.neighbours is not None and self.pool is False:
            raise ValueError("`neighbours` act through shared weights, so `pool` cannot be false.")
        if self.intercept is not None and (self._must_pool or self.link == "additive"):
            raise ValueError("A pooled or additive model fits its own levels. Leave out `intercept`.")
        return self

    @property
    def _family(self) -> Family:
        return Additive(FAMILIES[self.family]) if self.link == "additive" else FAMILIES[self.family]

    @property
    def _grouped(self) -> bool:
        """Whether all the terms of a pair are kept or dropped together."""
        return self.group or self.nonlinear

    @property
    def _must_pool(self) -> bool:
        return self.pool is True or self.neighbours is not None

    @property
    def _lags(self) -> int:
        return self.lags if isinstance(self.lags, int) else 1

    @property
    def _folds(self) -> int:
        return self.folds or 3

    @property
    def _transform(self) -> str:
        return self.transform or self._family.default_transform

    @property
    def _terms(self) -> Terms:
        return Terms.of(self._transform, self.clip, self._lags, self.kernels, self.n_kernels)

    @property
    def _lowest_term(self) -> float:
        """The lowest that φ(x) can be."""
        return -np.inf if self._family.supports(-1.0, 1.0) else 0.0

    @property
    def _fits_dispersion(self) -> bool:
        return self._family.has_dispersion and self.dispersion is None

    @property
    def _alternates_dispersion(self) -> bool:
        """Whether the weights depend on a dispersion that is fitted, so that the two are fitted in turns."""
        return self._fits_dispersion and self._family.dispersion_in_loss

    @property
    def _bounds(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        low = 0.0 if self.link == "additive" else low
        return -np.inf if low is None else low, np.inf if high is None else high

    @property
    def _tunes_penalty(self) -> bool:
        return self.penalty in ("auto", "cv", "ebic")

    @property
    def _stopping(self) -> dict[str, Any]:
        """The arguments for the row solver that the user gave."""
        return {name: getattr(self, name) for name in ("tol", "max_iter") if getattr(self, name) is not None}

    def _covariates(self, times: pd.Index, labels: pd.Index, clock: xr.DataArray) -> Covariates:
        """At `times`, for the series `labels`. `clock` has the attrs of the data. Unknown values are NaN."""
        named = seasons(self.seasonal or (), self.harmonics, times, clock)
        named |= input_columns(self.inputs, self.splines or {}, times, clock)
        offset = np.zeros((1, 1)) if self.exposure is None else log_exposure(self.exposure, times, labels)
        return Covariates(list(named), np.reshape(list(named.values()), (len(named), len(times))), offset)

    def _known_intercepts(self, n_series: int) -> Array:
        """(series): the intercepts that the user gave, else zeros."""
        given = np.atleast_1d(self.intercept or 0.0)
        if len(given) not in (1, n_series) or not np.isfinite(given).all():
            raise InputError(
                f"`intercept` should be one finite number, or one for each of the {n_series:,} series."
            )
        return np.broadcast_to(given, n_series)

    def _settled(self, data: xr.DataArray) -> Self:
        warn_of_doubtful_matrix(self.allowed_edges, data.indexes["series"])
        plain: dict[str, Any] = {"lags": self._lags, "transform": self._transform}
        plain["folds"] = self._folds if len(data) < _STEPS_FOR_ONE_FOLD else 1
        learnt: dict[str, Any] = {}
        harmonics = self.harmonics
        if isinstance(self.kernels, xr.DataArray):
            plain["lags"] = self.kernels.shape[1]
        elif data.attrs.get("events") and self.lags is None and self._family.discrete:
            people = False if self.score_by == "caused" else self.people
            learnt = event_defaults(data, people)
        if self.link == "additive" and is_long_log(data):  # a Hawkes process, whose level is constant
            learnt |= {"activity": False, "seasonal": ()}
        # A given penalty asks for exactly the model that was stated.
        if self.seasonal is None and "seasonal" not in learnt and (learnt or self._tunes_penalty):
            free = self._tunes_penalty and not learnt and "harmonics" not in self.model_fields_set
            learnt["seasonal"], harmonics = calendar_rhythms(
                for_rhythms(data),
                self.harmonics,
                self._family.discrete,
                of_panel=self._tunes_penalty,
                more_harmonics=free and self.pool is not False,
            )
        if self.nonlinear:
            learnt = {name: value for name, value in learnt.items() if name not in ("activity", "bounds")}
        # In measurements, a mean course over runs is often the network's own return to rest, and no stimulus.
        if self.splines is None and self.inputs is None and self._tunes_penalty and self._family.discrete:
            learnt |= {"splines": found} if (found := trial_splines(data)) else {}
        learnt |= self._as_people(data, learnt)
        learnt = self._left_open(learnt) | ({"harmonics": harmonics} if harmonics != self.harmonics else {})
        if said := [f"{name}={value}" for name, value in learnt.items() if value]:
            log.info("Chosen from the data: %s.", ", ".join(said))
        method = {"penalty": "cv"} if self.penalty == "auto" else {}
        learnt |= settled_inputs(self.inputs, learnt.get("splines", self.splines), data)
        return self._replace(**self._left_open(plain) | learnt | method)

    def _as_people(self, data: xr.DataArray, learnt: dict[str, Any]) -> dict[str, Any]:
        """`people` implies non-negative weights, and for an event log those imply `people`."""
        if self.people:
            return {"bounds": (0.0, None)}
        if not data.attrs.get("events"):
            return {}
        low = (self.bounds or learnt.get("bounds") or (None, None))[0]
        return {"people": low == 0 and self._family.discrete and self.score_by == "evidence"}

    def _left_open(self, defaults: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in defaults.items() if getattr(self, name) is None}
