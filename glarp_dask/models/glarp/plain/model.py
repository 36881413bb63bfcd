"""`GLARP`."""

from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator
from scipy import sparse

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.series import as_series
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.cohort.estimate import estimate_cohort
from glarp_dask.models.glarp.cohort.fit import GLARPCohortFit
from glarp_dask.models.glarp.estimation.assemble import assemble
from glarp_dask.models.glarp.estimation.common_penalty import with_common_penalty
from glarp_dask.models.glarp.estimation.estimate import EarlierFit, fit_block
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.model import GLARPModel
from glarp_dask.models.glarp.estimation.pooling import with_background
from glarp_dask.models.glarp.events.estimate import estimate_from_events
from glarp_dask.models.glarp.events.regression import counts_for_event_path
from glarp_dask.models.glarp.fit import GLARPFit


class GLARP(GLARPModel[GLARPFit]):
    """A sparse network: each series, given the recent past of all, follows a generalised linear model.

    η_t = b + Σ_l A_l φ(x_{t−l}) + G u_t + offset_t, and each target i minimises
    (1/n) Σ_t ℓ(x_ti, η_ti) + λ ‖a_i‖₁ over its n usable rows.

    The intercept b and the weights G of the inputs u are not penalised. A non-zero entry of A_l is an edge
    from a source to a target. Each default that follows the data is reported when it is chosen, and is kept
    in `fit.model`.

    **Families.** A dispersion is fitted for each series unless you give it.

    - `gaussian` (Lasso-Granger) takes any values. Its mean is η, and its dispersion the standard deviation.
    - `poisson` takes counts, and has the mean e^η.
    - `negative_binomial` takes bursty counts. Its mean is e^η, and its dispersion the size k.
    - `com_poisson` takes counts that are more or less even than Poisson ones. Its mean is an exact sum, and
      its dispersion is ν.
    - `bernoulli` takes 0 and 1, and has the mean 1/(1 + e^−η).
    - `binomial` takes 0 to `trials`, and has `trials` times that mean.
    - `exponential` takes durations, and has the mean e^η.
    - `gumbel` takes maxima. Its mean is η, and its dispersion the scale σ.

    The default `transform` φ is `identity` for `gaussian`, `bernoulli` and `gumbel`, and `log1p` for the
    others. With raw counts (`identity`) any positive weight can make paths explode; `clip` caps them instead.

    **The penalty.** A number is exactly λ, and `"paper"` is 0.1/√n. The two tuned choices set a penalty for
    each target:

    - `"cv"`, which the default `"auto"` stands for, tests on the last 60% of the rows in three folds, each
      trained on all that precedes it. From 30,000 steps on there is one fold, tested on the last 30%.
    - `"ebic"` (γ = ½) needs no folds and gives fewer edges.

    A tuned penalty weights each column by its spread and is measured in standard errors of the gradient, so
    it does not depend on units or rates. Each fold learns those scales from its own training rows. The search
    goes down a fixed grid until the criterion is clearly worse, and a prior worth about one nat settles flat
    curves near √(2 ln P), for P columns. A fit with more than 50 edges is dear, so the search ends at the
    first such fit that is worse than the best.

    From 256 targets on, `"cv"` with several folds first searches on 64 of them, spread evenly over the
    series' levels. Each fold in turn then judges the sample's own penalties against one for all, both chosen
    on the other folds. Unless their own gain two standard errors, or one nat a target, every target gets the
    common penalty, in its own standard errors, and is fitted once. The summary then says so, and its error on
    the folds is the sample's.

    A tuned negative binomial takes its sizes from rough fits, well within their standard errors. Give `tol`
    for the joint optimum.

    **Pairs and lags.** `allowed_edges` and `penalty_weights` take a (target, source) matrix, a
    `source,target` table, or a `.csv`, `.npy` or `.mtx` file. Pairs that a table of `penalty_weights` leaves
    out have weight 1. A list of allowed pairs leaves each series' own past allowed; a dense matrix means
    exactly what it says, and you are warned if its diagonal is zero or it holds more than 0 and 1. `kernels`
    may also be your own (kernel, lag) array.

    With `lags="auto"`, forward selection on up to 64 targets looks at up to 16 lags: at most a twentieth of
    the steps, and a quarter of a typical segment. A target's depth is its deepest lag that stands out, at a
    5% chance that noise does so anywhere. Of 1, the median depth and the greatest, the one with the least
    cross-validated error is taken. For longer delays, give `lags` with `kernels`, or use longer steps.

    **Curved effects.** With `nonlinear=True`, each source acts through itself and three smooth functions of
    its standardised value: a rounded |u|, an S-shaped bend and a bump. None grows faster than u. All terms of
    a pair are kept or dropped together, by the group penalty.

    Products of two sources at one lag are added where they stand out from all pairs and targets, at the same
    5% chance. For each target the pairs among ten sources are tried: those already selected, and those whose
    size goes with the size of its errors. A series holds at most four products, and there are none with
    `allowed_edges` or `max_distance`.

    - `scores()` and edge tests count a product for both of its sources. A tested edge covers all shapes of
      its source at one lag.
    - `coef`, and `weight` in `edges()`, are the linear part alone. A purely U-shaped edge passes with a
      weight near 0.
    - The design is four to eight times as large, and dense. `bounds`, `activity` and the additive link cannot
      go with it.

    **Inputs and exposure.** Inputs are matched by their column names. A text column becomes an indicator for
    each category but the first in alphabetical order, and a category that the fit has not seen is refused. An
    `exposure` table such as `district,population` is joined to the series by name, and the codes `01001` and
    `1001` are the same.

    Inputs that are finer than the bins are averaged into them. Coarser ones are held until their next sample,
    for at most 1.5 times their usual spacing; they are not interpolated, since that would use the future. The
    fit's summary says which was done.

    `splines` gives each name a number of knots, which are placed at quantiles, or the knots themselves. The
    effect is a cubic spline, and level beyond the outer knots. Forecasts and simulations go on in the last
    trial. By default, a tuned fit without `inputs` tests whether 8 or more trials that start at the same
    `segment_time` share a response, and gives it up to 72 knots; `splines={}` turns that off. For a log read
    with `segment`, the default `lags` span at most an eighth of a trial.

    **Seasons** follow the local clock. With a tuned penalty and dated data, and where `seasonal` is left
    open, each of day, week and year is kept if either of these holds:

    - Three cycles were recorded, and its waves lower the BIC of each series' regression on its last value, in
      sum.
    - Two cycles were recorded, and the mean of the standardised series follows it. The waves must pass a
      likelihood-ratio test at 0.002 beside the mean's last two values; or beside its last one, if they also
      help in half of the cycles when fitted to the others.

    Unless you give `harmonics` or `pool=False`, the BIC of that mean chooses among 2, 4 and 6 harmonics. A
    panel that wanders smoothly without any season can still be given one, which costs a pooled fit little. In
    a tuned fit of counts without pooling, each seasonal weight has a N(0, 4) prior, so that rare events
    cannot drive it to infinity.

    **Gaps.** A missing value costs its own series that row, and nothing else. Where it is needed as a source,
    it is filled with its expectation given the steps up to its own. Later steps are never used, since they
    would leak a target into its predictors. Series that start late, end early or never overlap need no
    option.

    - The fill comes from a small model that is stored with the fit: an AR(1) for each series, and up to eight
      common factors if the training data have gaps and are not mostly zeros. So a station's neighbours stand
      in for it at the same step, and a long gap fades to the series' usual level.
    - Bands include the error of the filled values, and `forecast` draws them. A closed station's band is as
      wide as its climate.
    - A pair that was observed together in fewer than 10 rows gets no edge.
    - An edge test leaves out the rows in which its source was filled. It also leaves out those in which a
      filled control could bias it by more than half a standard error, as long as enough rows remain.

    `gaps="drop"` instead drops every row that needs a missing value, and reports the count. With a share f of
    the cells missing, that leaves (1 − f)^(series × lags) of the rows. Either way a lag never crosses a
    segment, and a row whose inputs or exposure are missing is dropped.

    **Shared weights.** `pool=True` and `pool=False` decide whether the series share weights. The default,
    `"auto"`, pools when the penalty is tuned and sharing lowers the held-out log score by two standard errors
    or by 1%. It does not pool with `kernels`, a known `intercept`, or `allowed_edges` that forbid a series'
    own past. `LowRankGLARP` and `HiddenGLARP` also need a clear gain in whole fits to a sample of 60 series,
    because memories can stand in for their drivers.

    A memory is a weighted mean of the past, in which each step back counts k times the one after it. There
    are four: k = 0 (the last value), 0.5, 0.8 and 0.95. The series share their weights on these:

    - The series' own memories, as log ratios to its usual level, or as differences from it for `gaussian` and
      `gumbel`.
    - The memories of the total of all series, from 8 series on, and not with `allowed_edges` or
      `max_distance`. Measurements are standardised first.
    - The memories of its `neighbours`, if those are given, which turns pooling on. An adjacency matrix or a
      `source,target` table gives the weights as they are. A matrix of orders of neighbourhood 1, 2, 3, …
      gives order⁻², and `"distance"` gives rank⁻² of the eight nearest.
    - For small counts, the rises between memories, times 1/√(1 + count): a change from 1 to 3 says less than
      one from 100 to 300.
    - The panel's mean effect of seasons and inputs.

    These weights appear in `input_coef`. The shared weight of the last value is added to the diagonal of
    `coef`, unless `bounds` or `kernels` give that another meaning. Each series has its own level, size,
    penalty and weights of seasons and inputs, which are shrunk toward the panel's.

    Edge tests refit the own and the total part for each target, so an edge is what a source adds beyond the
    overall level. The total is not held fixed if ten series make over half of it, and neighbours never are:
    their effects are edges.

    **The additive link.** With `link="additive"`, the mean of a Poisson or negative binomial count is a sum
    of parts that are never negative:

        μ_t = b · e^{G u_t} · exposure_t + Σ_l A_l x_{t−l} + shared memories

    A weight in `coef` is then the number of events that one event of the source is expected to cause,
    `intercept` is the level b, and effects cannot multiply up. With pooling, each series has a shrunken
    factor on its level, its own memories and the others', and seasons and inputs scale each of those three.
    This is the endemic-epidemic form of Held, Höhle and Hofmann.

    **Event logs.** A log with no `lags` gets up to 64 lags through three exponential kernels. Left open,
    `people` is true if `bounds` start at 0, or if `lags` is left open too and the bins are a second or longer
    and span three days. A log with no `lags` gets `activity` too (the log of the recent total of all series,
    as an input), unless weights may be negative and ten series hold over half of the events. Their total
    would then be a near copy of those series, and huge weights of opposite signs would cancel.

    The additive likelihood needs the design only at a target's events, and the columns' sums. Under the log
    link, a weighted sample of the empty bins stands for all of them, as it does for the variances in tests.
    The fit, `scores()` and `edges(fdr=...)` then cost about the events times the sources that are active
    before each. A Poisson `GLARP` takes this event path by itself for a log with no missing value and at
    least nine in ten cells empty:

    - under the additive link, if it has no inputs, seasons or `activity`. Beyond 300,000 bins it gets none by
      default. With `pool=False`, any number of cells may be filled;
    - under the log link, beyond 300,000 bins, if the penalty is tuned.

    `group`, `relax`, `l1_ratio`, `intercept`, `exposure`, `same_step`, `nonlinear`, `lags="auto"`, shared
    weights and EBIC need every bin. So do `predict`, the report's checks and `method="shifts"`.

    On the event path, each edge gets a score test that holds fixed the target's own past and the sources that
    a lasso picks. Its tail allows for few coincidences. Tests and scores also find inhibition, which additive
    weights cannot show, unless `bounds` start at 0. The tests trust the model: a drive that the series share
    and that is not among them makes edges.

    **Subjects.** With `subjects`, each subject is tuned and fitted alone, as one task. One who cannot be
    fitted is left out with a warning.

    **Memory.** Every worker holds the past of all sources: 4 or 8 bytes a cell, or 12 bytes a non-zero if
    most cells are zero, times the number of kernels. If that is over a third of a worker's free memory, it
    stays in a file.
    """

    subjects: Subjects = Field(default=None, description=f"Give each subject a network: {SUBJECTS_HELP}")

    _result = GLARPFit

    @model_validator(mode="after")
    def _subjects_share_their_terms(self) -> Self:
        if self.subjects is not None and self.nonlinear:
            raise ValueError(
                "With `nonlinear`, each subject would have other curves and products, so it cannot go with "
                "`subjects`. Leave one out."
            )
        return self

    @property
    def _fit_class(self) -> type[Any]:
        return GLARPFit if self.subjects is None else GLARPCohortFit

    @classmethod
    def from_coefficients(
        cls, coef: Any, intercept: Any = 0.0, *, dispersion: Any = 1.0, series: Any = None, **options: Any
    ) -> GLARPFit:
        """A fit with the given weights, to simulate, forecast or plan with.

        `coef` is (lag, target, source), or one (target, source) matrix, dense or sparse. `intercept` and
        `dispersion` are one number or one for each series. `options` has `family`, and any `transform`.
        """
        if isinstance(coef, xr.DataArray) and {"target", "source"} <= set(coef.dims):
            coef = _in_source_order(coef)
            series = coef.get_index("source") if series is None else series
        if not sparse.issparse(coef):
            coef = np.array(coef, dtype=float, ndmin=3)
        if coef.ndim > 3 or coef.shape[-1] != coef.shape[-2] or not np.isfinite(abs(coef).max()):
            raise InputError(
                f"`coef` has the shape {coef.shape}. Give finite weights as (lag, series, series)."
            )
        weights = coef if sparse.issparse(coef) else np.hstack(list(coef))
        n_series, lags = weights.shape[0], weights.shape[1] // weights.shape[0]
        labels = np.arange(n_series) if series is None else np.asarray(series)
        given = {"intercept": intercept, "dispersion": options.get("trials", dispersion), "series": labels}
        for name, values in given.items():
            if np.shape(values) not in ((), (n_series,)):
                raise InputError(f"`{name}` should have one value for each of the {n_series:,} series.")
        if not (np.isfinite(intercept).all() and np.isfinite(dispersion).all() and np.min(dispersion) > 0):
            raise InputError("`intercept` should be finite, and `dispersion` finite and above 0.")
        blank = as_series(xr.DataArray(np.zeros((2, n_series)), {"time": [-2, -1], "series": labels}))
        model = cls(lags=lags, **options)._settled(blank)
        if (
            model.seasonal
            or model.activity
            or model.splines
            or model._must_pool
            or model.nonlinear
            or model.inputs is not None
            or model.kernels is not None
        ):
            raise InputError(
                "A fit from coefficients cannot have inputs, seasons, activity, kernels, curves or pooling."
            )
        if model.subjects is not None:
            raise InputError("A fit from coefficients is one network. Leave out `subjects`.")
        if model.same_step:
            raise InputError(
                "A fit from coefficients has no residuals to find links in. Leave out `same_step`."
            )
        if model.link == "additive" and min(weights.min(), np.min(intercept)) < 0:
            raise InputError("Under the additive link, `coef` and `intercept` cannot be negative.")
        ones = np.ones(n_series)
        dataset = network_dataset(weights, np.asarray(intercept) * ones, ["given"] * n_series).assign(
            dispersion=("series", np.asarray(given["dispersion"]) * ones),
            input_coef=(("series", "input"), np.zeros((n_series, 0))),
            is_source=("series", ones > 0),
            typical=("series", 0 * ones),
            recent=(("recent_time", "series"), np.full((lags, n_series), np.nan)),
            highest=("series", np.nan * ones),
            penalty=("series", np.nan * ones),
            objective=("series", np.nan * ones),
        )
        return GLARPFit(model, GLARPFit._of(model, dataset.assign_attrs(n_steps=0), blank)._dataset)

    def _estimate_from(self, data: xr.DataArray, start: GLARPFit) -> xr.Dataset:
        if self.subjects is not None:
            warn("With `subjects`, GLARP cannot go on from an earlier fit, so it starts afresh.")
            return self._estimate(data)
        same = all(
            getattr(self, name) == getattr(start.model, name) for name in ("family", "transform", "link")
        )
        if not (same and np.array_equal(start._dataset["kernel"], self._terms.kernels)):
            warn("The earlier fit has another family, transform or lags, so this one starts afresh.")
            return self._estimate(data)
        return self._estimate(data, _as_start(start))

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        if self.subjects is not None:
            return estimate_cohort(self._replace(subjects=None), self.subjects, data, earlier)
        return self._estimate(data, _as_start(earlier.fit) if earlier.same_series else None, Kept.of(earlier))

    def _estimate(self, data: xr.DataArray, earlier: Any = None, kept: Kept | None = None) -> xr.Dataset:
        if self.subjects is not None:
            return estimate_cohort(self._replace(subjects=None), self.subjects, data)
        if (counts := counts_for_event_path(self, data)) is not None:
            return estimate_from_events(self, data, counts, kept)
        work = with_common_penalty(with_background(self._checked_work(data, kept=kept), data, self), data)
        earlier = None if work.layout.pooling else earlier
        results = map_blocks(
            fit_block, work.blocks, work.regression, earlier, label="Fitting", resumable=True
        )
        return assemble(work, results, data)


def _as_start(fit: GLARPFit) -> Any:
    """A handle on its `EarlierFit`, or None where the columns or their meaning may change."""
    stored = fit._dataset
    if "memory_coef" in stored or fit.model.nonlinear:
        return None
    intercept = stored["intercept"].values - fit.model._known_intercepts(stored.sizes["series"])
    return share(EarlierFit(fit._weights, *map(np.nan_to_num, (intercept, stored["input_coef"].values))))


def _in_source_order(coef: xr.DataArray) -> xr.DataArray:
    """Labelled weights as (..., target, source), with the targets in the order of the sources."""
    coef = coef.transpose(..., "target", "source")
    if "target" in coef.coords and "source" in coef.coords:
        if set(coef["target"].values) != set(coef["source"].values):
            raise InputError("`coef` should have the same series as targets and as sources.")
        return coef.sel(target=coef["source"].values)
    return coef
