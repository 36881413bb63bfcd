"""Unpenalised fits of one target on a few columns, and other columns' residuals on those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import varies
from glarp_dask.solvers.lasso.problem import RowProblem

_JITTER = 1e-10  # lets collinear regressors through
_SETTLED = 1e-2  # squared standard errors; tests and estimates take one more step themselves
_NEARLY_ZERO = 0.01  # of the usual mean
_ROWS_IN_CACHE = 2048
_MOST_STEPS, _MOST_HALVINGS = 30, 30


class TargetRows:
    """One target of a problem, with its responses and regressors on the rows that it uses.

    All its fits share one `store` of regressors: the constant and the inputs, then the columns asked for.
    """

    def __init__(
        self, problem: RowProblem, row: int, controls: Array | None = None, used: Array | None = None
    ) -> None:
        self.controls = controls
        self.problem, self.row, self.family = problem, row, problem.family
        self.used = np.flatnonzero(np.isfinite(problem.responses[row])) if used is None else used
        self.x, self.dispersion = problem.responses[row, self.used], float(problem.dispersion[row])
        offset = 0.0 if problem.offset is None else problem.offset
        self.offset = np.broadcast_to(offset, problem.responses.shape)[row, self.used]
        self._store = np.ones((int(problem.fit_intercept), len(self.used)))
        if problem.inputs is not None:
            self._store = np.vstack([self._store, self._centred(problem.inputs[:, self.used])])
        if controls is not None:  # inputs of this target alone, (control, row)
            own = controls[:, self.used]
            self._store = np.vstack([self._store, self._centred(own[varies(own, 1)])])
        self.n_fixed = len(self._store)
        self._places: dict[int, int] = {}
        self.plain_coef, self.plain_loss = np.zeros(self.n_fixed), np.inf  # of the fit with no column

    @property
    def store(self) -> Array:
        return self._store[: self.n_fixed + len(self._places)]

    def places(self, columns: list[int]) -> list[int]:
        """The rows of `store` that hold these columns."""
        if lacking := [column for column in columns if column not in self._places]:
            kept = self.store
            end = len(kept) + len(lacking)
            if end > len(self._store):
                self._store = np.empty((2 * end, len(self.used)))
                self._store[: len(kept)] = kept
            values = self.problem.design.columns(np.array(lacking))
            self._store[len(kept) : end] = self._centred(values.take(self.used, axis=1))
            self._places.update(zip(lacking, range(len(kept), end), strict=True))
        return [self._places[column] for column in columns]

    def column(self, column: int) -> Array:
        (place,) = self.places([column])
        return self.store[place]

    def on_all_rows(self, values: Array) -> Array:
        """(k, used rows) → (k, n_rows), with zeros on the others."""
        if len(self.used) == self.problem.design.n_rows:
            return values
        full = np.zeros((len(values), self.problem.design.n_rows))
        full[:, self.used] = values
        return full

    def _centred(self, values: Array) -> Array:
        return values - values.mean(axis=1, keepdims=True) if self.problem.fit_intercept else values


@dataclass(frozen=True, eq=False)
class Refit:
    """η = offset + coef · Z, with Z (k, used rows) the constant, the inputs and the `chosen` columns."""

    target: TargetRows
    chosen: list[int]
    coef: Array

    @classmethod
    def flat(cls, target: TargetRows) -> "Refit":
        """The maximum-likelihood fit with no column."""
        coef = np.zeros(target.n_fixed)
        if target.problem.fit_intercept:
            coef[0] = target.family.link(target.x.mean(), target.dispersion) - target.offset.mean()
        fit = cls(target, [], coef)._maximised()
        target.plain_coef, target.plain_loss = fit.coef, fit._terms[0].sum()
        return fit

    def on(self, chosen: list[int]) -> "Refit":
        """The maximum-likelihood fit on other columns, found from this one."""
        if chosen == self.chosen:
            return self
        target, n_fixed = self.target, self.target.n_fixed
        known = dict(zip(self.chosen, self.coef[n_fixed:], strict=True))
        coef = np.concatenate([self.coef[:n_fixed], [known.get(column, 0.0) for column in chosen]])
        start = Refit(target, chosen, coef)
        if not start._terms[0].sum() <= target.plain_loss:  # it has lost a weight that balanced another
            start = Refit(target, chosen, np.pad(target.plain_coef, (0, len(chosen))))
        return start._maximised()

    def remainder(self, column: int) -> Array:
        """x̃: the column less its regression on all other regressors, under the `weights`."""
        if column in self.chosen:
            position = self.target.n_fixed + self.chosen.index(column)
            row = self._root[:, position] @ self._root
            return self._combine(row / row[position])
        values = self.target.column(column)
        return values - self._combine(self._solve(self._correlate(self.weights * values)))

    def weight_of(self, column: int) -> float:
        return float(self.coef[self.target.n_fixed + self.chosen.index(column)])

    def directions(self) -> Array:
        """(k, used rows): a basis of the regressors that is orthonormal under the `weights`."""
        return self._combine(self._root)

    @cached_property
    def residuals(self) -> Array:
        """−ℓ′, which for a canonical link is x less its mean."""
        return -self._terms[1]

    @cached_property
    def weights(self) -> Array:
        """E ℓ″."""
        target = self.target
        if target.family.name in ("gaussian", "poisson", "bernoulli", "binomial", "com_poisson"):
            return self._terms[2]
        return target.family.fisher(self._eta, target.dispersion)

    @property
    def df_correction(self) -> float:
        """n / (n − k), the degrees-of-freedom correction."""
        return len(self.target.x) / max(len(self.target.x) - len(self.coef), 1)

    @cached_property
    def noise(self) -> float:
        """Pearson's dispersion."""
        weights = self.weights
        if isinstance(self.target.family, Additive):  # the weight of a mean at 0 would swamp all the others
            weights = weights[self._eta >= min(_NEARLY_ZERO * np.median(self._eta), self._eta.max())]
        return float(self.df_correction * (self.residuals @ self.residuals) / weights.sum())

    @cached_property
    def _eta(self) -> Array:
        return self.target.offset + self._combine(self.coef)

    @cached_property
    def _terms(self) -> Array:
        """ℓ, ℓ′ and ℓ″."""
        target, terms = self.target, np.empty((3, len(self.target.x)))
        target.family.terms(target.x, self._eta, np.full(len(target.x), target.dispersion), *terms)
        return terms

    @cached_property
    def _root(self) -> Array:
        """R with R′R = (Z W Z′)⁻¹."""
        gram, roots = np.zeros((len(self.coef),) * 2), np.sqrt(self.weights)
        for top in range(0, len(roots), _ROWS_IN_CACHE):
            part = slice(top, top + _ROWS_IN_CACHE)
            scaled = self._reach[self._places, part]
            scaled *= roots[part]
            gram += scaled @ scaled.T
        gram.flat[:: len(gram) + 1] += _JITTER * gram.diagonal() + 1e-200
        return np.linalg.inv(np.linalg.cholesky(gram))

    @cached_property
    def _places(self) -> Array:
        return np.array([*range(self.target.n_fixed), *self.target.places(self.chosen)], dtype=int)

    @property
    def _reach(self) -> Array:
        """The target's store, as far as this fit uses it."""
        end = self._places.max(initial=-1) + 1
        return self.target.store[:end]

    def _combine(self, factors: Array) -> Array:
        """factors · Z."""
        spread = np.zeros((*factors.shape[:-1], len(self._reach)))
        spread[..., self._places] = factors
        return spread @ self._reach

    def _correlate(self, values: Array) -> Array:
        """Z · values."""
        return (self._reach @ values)[self._places]

    def _solve(self, vector: Array) -> Array:
        return self._root @ vector @ self._root

    def _maximised(self) -> "Refit":
        """Fisher scoring. It stops when a step gains little, so a weight under separation stays modest."""
        fit = self
        for _ in range(_MOST_STEPS):
            slope = fit._correlate(fit.residuals)
            step, loss = fit._solve(slope), fit._terms[0].sum()
            if not step @ slope > _SETTLED * (1.0 if fit.target.family.discrete else fit.noise):
                break
            for halving in range(_MOST_HALVINGS):
                trial = Refit(fit.target, fit.chosen, fit.coef + step / 2**halving)
                if trial._terms[0].sum() < loss:
                    break
            else:
                break
            if fit.target.family.name == "gaussian":  # its weights never change
                vars(trial)["_root"] = fit._root
            fit = trial
        return fit
