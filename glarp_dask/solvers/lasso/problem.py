"""The row problem and its solution, as records."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.families import Family
from glarp_dask.solvers.lasso.design import Design


@dataclass(frozen=True, eq=False)
class RowProblem:
    """B penalised regressions on one design. Over its n used rows, each target minimises

        (1/n) Σ ℓ(x, η) + λ Σ_j w_j (ρ |a_j| + ½ (1 − ρ) a_j²) + ½ g′Qg,    η = b + Xa + U′g + offset,

    with each a_j within `bounds`. With `group_size` K, the columns k · P/K + j, k < K, are source j's group:
    they share one weight, and the sum of their |a| becomes their Euclidean norm.
    """

    design: Design
    family: Family
    responses: Array  # x, (B, n_rows); NaN marks a row that the target does not use
    dispersion: Array  # (B,)
    offset: Array | None = None  # broadcasts to (B, n_rows)
    inputs: Array | None = None  # U, (q, n_rows); may be collinear
    fit_intercept: bool = True
    weights: Array | None = None  # w, (P,) or (B, P); 0 is unpenalised and infinity is forbidden
    bounds: tuple[float, float] = (-np.inf, np.inf)
    l1_ratio: float = 1.0  # ρ
    group_size: int = 1
    input_penalty: Array | None = None  # Q, (B, q, q)

    def __post_init__(self) -> None:
        # The kernels do not check their indices, so every shape is checked here.
        n_rows, n_columns = self.design.n_rows, self.design.n_columns
        n_targets, n_inputs = len(self.responses), self.n_inputs
        shapes = {
            "responses": [(n_targets, n_rows)],
            "inputs": [(n_inputs, n_rows)],
            "weights": [(n_columns,), (1, n_columns), (n_targets, n_columns)],
            "input_penalty": [(n_targets, n_inputs, n_inputs)],
        }
        for name, allowed in shapes.items():
            value = getattr(self, name)
            if value is not None and np.shape(value) not in allowed:
                raise ValueError(f"Expected {name} of shape {allowed[-1]}, not {np.shape(value)}.")
        if n_columns % self.group_size:
            raise ValueError(f"{n_columns} columns do not divide into groups of {self.group_size}.")
        if not self.bounds[0] <= 0 <= self.bounds[1]:
            raise ValueError(f"The bounds {self.bounds} must include 0, the value of an absent edge.")
        if self.weights is not None and not np.all(np.greater_equal(self.weights, 0)):
            raise ValueError("Penalty weights must be zero, positive or infinite.")

    @property
    def n_inputs(self) -> int:
        return 0 if self.inputs is None else len(self.inputs)

    @property
    def group_weights(self) -> Array:
        """(1 or B, P / K)."""
        n_groups = self.design.n_columns // self.group_size
        return np.ones((1, n_groups)) if self.weights is None else np.atleast_2d(self.weights)[:, :n_groups]

    def gradient_norms(self, gradient: Array) -> Array:
        """Each group's gradient norm, counting only the directions in which the bounds let it leave zero."""
        low, high = self.bounds
        if low == 0:
            gradient = np.minimum(gradient, 0)
        if high == 0:
            gradient = np.maximum(gradient, 0)
        if self.group_size == 1:
            return np.abs(gradient)
        return np.linalg.norm(gradient.reshape(len(gradient), self.group_size, -1), axis=1)


@dataclass(frozen=True, eq=False)
class RowSolution:
    """Each target's answer at one penalty. Its `status` is one of:

    - "converged": the KKT conditions hold.
    - "iteration cap", or "stalled" when no step lowered the objective.
    - "separation": the objective has no minimum along an unpenalised direction. The answer is far along it.
    - "silent" or "constant": every response is 0, or at its maximum, so no finite intercept fits. There are
      no edges, and the intercept is that of half an event.
    - "no rows": the target uses none.
    """

    coef: Any  # CSR, (B, P)
    intercept: Array  # (B,)
    input_coef: Array  # (B, q)
    predictor: Array  # η, (B, n_rows), on unused rows too
    objective: Array  # (B,)
    status: Array  # (B,) of str
    _warm_start: Any = field(default=None, repr=False)  # the last gradient, for the next solve

    def some(self, chosen: Array) -> "RowSolution":
        """The answers of the targets where `chosen` (B,) is true."""
        if chosen.all():
            return self
        warm = self._warm_start and self._warm_start._make(part[chosen] for part in self._warm_start)
        parts = (getattr(self, each.name)[np.flatnonzero(chosen)] for each in fields(self)[:-1])
        return RowSolution(*[*parts, warm])

    def updated(self, chosen: Array, others: "RowSolution") -> "RowSolution":
        """With `others` in place of the answers of the targets where `chosen` (B,) is true."""
        if chosen.all():
            return others
        order = np.where(chosen, len(chosen) + np.cumsum(chosen) - 1, np.arange(len(chosen)))

        def merged(old: Any, new: Any) -> Any:
            both = (
                sparse.vstack([old, new], format="csr")
                if sparse.issparse(old)
                else np.concatenate([old, new])
            )
            return both[order]

        warm = self._warm_start and others._warm_start
        warm = warm and warm._make(map(merged, self._warm_start, warm))
        parts = (merged(getattr(self, each.name), getattr(others, each.name)) for each in fields(self)[:-1])
        return RowSolution(*[*parts, warm])


def first_rows(problem: RowProblem, n_rows: int) -> RowProblem:
    """The problem as it stood after `n_rows` rows."""

    def head(values: Array | None) -> Array | None:
        return None if values is None else values[..., :n_rows]

    design, responses = problem.design.head(n_rows), problem.responses[:, :n_rows]
    return replace(
        problem, design=design, responses=responses, offset=head(problem.offset), inputs=head(problem.inputs)
    )


def some_targets(problem: RowProblem, chosen: Array) -> RowProblem:
    """The problem of the targets where `chosen` (target) is true."""

    def rows(values: Any) -> Any:
        return values[chosen] if np.ndim(values) > 1 and len(values) == len(chosen) else values

    by_target = {
        name: rows(getattr(problem, name)) for name in ("responses", "offset", "weights", "input_penalty")
    }
    return problem if chosen.all() else replace(problem, dispersion=problem.dispersion[chosen], **by_target)


def linear_predictor(problem: RowProblem, coef: Any, intercept: Array, input_coef: Array) -> Array:
    """η = b + A φ + G u + offset, (target, row). `intercept` is the fitted part of b."""
    eta = problem.design.predictor(coef) + intercept[:, None]
    if problem.inputs is not None:
        eta += input_coef @ problem.inputs
    return eta if problem.offset is None else eta + problem.offset


def compress(coef: Array) -> Any:
    """Dense coefficients as CSR, several times faster than SciPy makes it."""
    positions = np.flatnonzero(coef != 0)
    spans = np.searchsorted(positions, np.arange(len(coef) + 1) * coef.shape[1])
    return sparse.csr_array(
        (coef.ravel()[positions], positions % max(coef.shape[1], 1), spans), shape=coef.shape
    )
