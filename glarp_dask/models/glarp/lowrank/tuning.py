"""Choosing μ, or the greedy rank, on the last fold. All targets share the choice, so one fold is enough."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import share, sum_blocks
from glarp_dask.models.core.search import best_candidate
from glarp_dask.models.glarp.drivers.base import ROUGH_GAIN
from glarp_dask.models.glarp.drivers.targets import BlockProblem, TargetFits
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.lowrank.descent import Descent, Point, metric
from glarp_dask.solvers.lasso.low_rank_atoms import ScaledSources, balanced
from glarp_dask.solvers.lasso.problem import some_targets

GREEDY_LEVEL = 0.7
"""The greedy solver's own μ, as a share of the noise edge: enough to keep its atoms from fitting noise."""

_MOST_ATOMS = 20
_RATIO = 0.7
_LOWEST_LEVEL = 0.2
_PATIENCE = 2
_NATS_A_PARAMETER = 1.5  # over the training rows
_ROUGH_ROUNDS = 20
_GREEDY_ROUNDS = 2


class Choice(NamedTuple):
    """μ as a multiple of the noise edge, the most atoms, and the fit of the training rows."""

    level: float
    rank: int
    point: Point


def choose(descent: Descent) -> Choice:
    """The setting with the least loss after the rows of `descent`, plus a price for its parameters.

    Hundreds of false edges forecast about as well as the atom that explains them: the price breaks the tie.
    """
    panel = descent.panel
    plain, solved = descent.run(descent.start, 0.0, 0, ROUGH_GAIN, 0)
    price = _NATS_A_PARAMETER * (len(panel.work.layout.has_history) / panel.n_rows - 1)
    greedy = descent.model.solver == "greedy"

    def with_losses() -> Iterator[tuple[Choice, float]]:
        yield Choice(np.inf, 0, plain), 0.0
        for choice in _greedy_path(descent, plain, solved) if greedy else _convex_path(descent, plain):
            added = _parameters(descent, choice) - plain.rows.coef.nnz
            yield choice, price * added - _held_out_gain(descent, choice.point, plain)

    return best_candidate(
        with_losses(),
        patience=_PATIENCE,
        give_up=lambda choice: greedy and _last_atom_is_weak(descent, choice),
    )


def _last_atom_is_weak(descent: Descent, choice: Choice) -> bool:
    """Whether the last atom is far weaker than the others. A strong one may help only with the next."""
    sizes = np.sort(balanced(descent.atoms(choice.point))[0].sizes)
    return len(sizes) > 1 and sizes[0] < sizes[1] / 2


def _parameters(descent: Descent, choice: Choice) -> float:
    """The edges, and each atom's entries times the share of its singular value that μ has left."""
    atoms = balanced(descent.atoms(choice.point))[0]
    shares = (
        atoms.sizes / (atoms.sizes + choice.level * descent.noise_edge)
        if descent.scaled
        else np.ones(choice.rank)
    )
    return choice.point.rows.coef.nnz + shares.sum() * (len(atoms.left) + atoms.right.shape[1])


def _most_atoms(descent: Descent) -> int:
    """Among few series, a rank that is not low could stand in for the edges themselves."""
    return min(_MOST_ATOMS, descent.panel.n_targets // 3)


def _convex_path(descent: Descent, point: Point) -> Iterator[Choice]:
    rank = descent.model.rank or _most_atoms(descent)
    level = descent.steepest(point, 1)[0][0] / descent.noise_edge
    while rank and (level := level * _RATIO) > _LOWEST_LEVEL:
        point = descent.run(point, level * descent.noise_edge, rank, ROUGH_GAIN, _ROUGH_ROUNDS)[0]
        yield Choice(level, rank, point)


def _greedy_path(descent: Descent, point: Point, last: State) -> Iterator[Choice]:
    penalty = descent.model.rank_penalty or GREEDY_LEVEL * descent.noise_edge
    for rank in range(1, _most_atoms(descent) + 1):
        point, last = descent.run(point, penalty, rank, ROUGH_GAIN, _GREEDY_ROUNDS, last)
        if len(point.term) < rank:
            return
        yield Choice(GREEDY_LEVEL, rank, point)


def _held_out_gain(descent: Descent, point: Point, plain: Point) -> float:
    """How many nats `point` gains on the plain fit, in the rows after the panel's."""
    panel = descent.panel
    parts = [
        (block, piece, point.rows[part], plain.rows[part])
        for block, piece, part in zip(panel.blocks, panel.pieces, panel.slices, strict=True)
    ]
    atoms = share((descent.sources, point.right, point.term))
    return float(sum_blocks(_gain, parts, panel.work.regression, atoms))


def _gain(
    part: tuple[SeriesBlock, BlockProblem, TargetFits, TargetFits],
    regression: Regression,
    atoms: tuple[ScaledSources, Array, Array],
) -> Array:
    (block, piece, rows, plain), (sources, right, term) = part, atoms
    problem, later = (
        some_targets(regression.problem(block)[0], piece.varies),
        np.s_[:, piece.bare.design.n_rows :],
    )
    x, family = np.where(regression.incomplete_rows, np.nan, problem.responses)[later], problem.family
    drivers, dispersion = sources.drivers(regression.design, right, term), rows.dispersion[:, None]
    before, after = plain.predictor(problem, drivers[:0])[later], rows.predictor(problem, drivers)[later]
    # Under a hidden driver the noise grows faster than the rate, and a few busy cells would decide alone.
    busy = np.maximum(family.fisher(before, dispersion) / rows.curvature[:, None], 1)
    with np.errstate(invalid="ignore"):
        gains = (family.loss(x, before, dispersion) - family.loss(x, after, dispersion)) / busy
    return metric(rows, True)[0] @ np.clip(np.nan_to_num(gains), -1e100, 1e100).sum(axis=1)
