"""EM over the hidden states, and the choice of their number."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.svd import block_svd, column_signs
from glarp_dask.engine.tasks import hold_blocks, map_blocks, share
from glarp_dask.models.core.convergence import em_outcome
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.glarp.drivers.base import ROUGH_GAIN
from glarp_dask.models.glarp.drivers.panel import Panel
from glarp_dask.models.glarp.drivers.targets import BlockProblem, TargetFits, derivatives
from glarp_dask.models.glarp.hidden.feedback import Feedback, acting_terms, with_more_terms
from glarp_dask.models.glarp.hidden.states import States, limit_step
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.statespace.laplace import Belief, Chain, refit_chain, smooth_states, turned

MOST_FACTORS = 10
_ROUGH_ROUNDS = 30
_FEEDBACK_SEARCHES = 3
_DISPERSION_EVERY = 3
_FIRST_VARIANCE = 0.1
_CLIPPED_RESIDUAL = 3.0
_EDGE_MARGIN = 3.0  # in Tracy–Widom units: noise passes it about once in a thousand times


class HiddenEstimate(NamedTuple):
    """`loop` has the "trace" of the objective, the "status", and the negative evidence "bound" in nats."""

    rows: TargetFits
    belief: Belief
    chain: Chain
    feedback: Feedback
    loop: State


def first_estimate(panel: Panel, first: Array, wanted: int | None, lags: int) -> HiddenEstimate:
    """A rough fit with the `wanted` number of factors, or with as many as the data ask for.

    Factors are added while the residuals share more than noise would and each lowers the BIC.
    States of zero would be a saddle point, and there are two other starts. The principal components of a fit
    without edges find slow drivers, which false edges hide. Those of the residuals find the others.
    """
    most = (
        min(MOST_FACTORS, panel.n_targets // (2 + lags), int(panel.empty.n_used.max()) // (10 * lags))
        if wanted is None
        else wanted
    )
    nothing = np.zeros((panel.n_rows, 0))
    best = pilot(panel, first, lags, panel.empty, nothing)
    if not most:
        return best
    if wanted:
        starts = [(rows, _components(panel, rows, nothing, wanted)[1]) for rows in (panel.empty, best.rows)]
        return min((pilot(panel, first, lags, *start) for start in starts), key=_criterion)
    slow = None
    for count in range(1, most + 1):
        largest, leftover = _components(panel, best.rows, best.belief.means, 1)
        if largest < _noise_edge(best.rows):
            break
        slow = _components(panel, panel.empty, nothing, most)[1] if slow is None else slow
        one_more = np.hstack([best.belief.means[:, ::lags], leftover])
        starts = [(panel.empty, slow[:, :count]), (best.rows, one_more)]
        tries = (pilot(panel, first, lags, *start) for start in starts)
        if not (larger := next((each for each in tries if _criterion(each) < _criterion(best)), None)):
            break
        best = larger
    return best


def with_feedback(panel: Panel, first: Array, lags: int, found: HiddenEstimate) -> HiddenEstimate:
    """A rough fit in which those series act back that foretell the drivers' shocks.

    States that are inferred without a series' effect show only a part of it, so the search is repeated.
    """
    for _ in range(_FEEDBACK_SEARCHES):
        means, known = found.belief.means, found.feedback
        expected = means @ found.chain.transition.T + _acting(panel, known) @ known.weights.T
        shocks = (np.roll(means, -1, axis=0) - expected)[:, ::lags]
        arguments = (known, means, shocks, ~np.roll(first, -1))
        (more,) = map_blocks(with_more_terms, [panel.work.regression], *arguments)
        if len(more.columns) == len(known.columns):
            break
        start = found._replace(feedback=more)
        found = run(panel, first, lags, start, ROUGH_GAIN, _ROUGH_ROUNDS, calibrate=True)
    return found


def run(
    panel: Panel,
    first: Array,
    lags: int,
    start: HiddenEstimate,
    gain: float,
    max_iter: int,
    *,
    calibrate: bool = False,
) -> HiddenEstimate:
    """Rounds of one pass each: the M-step, whose task also gives the sums for a Newton step of the E-step.

    The objective is the negative evidence bound plus the sparse penalty, for each row. Alternating between
    edges and states converges slowly, so the states have momentum, which is reset when the objective rises.
    """
    model, acting = panel.model, _acting(panel, start.feedback)
    every = _DISPERSION_EVERY if model._alternates_dispersion else 1

    def step(state: State) -> State:
        rows, belief, chain, feedback, _ = _from_state(state)
        thorough = (state["iteration"] + 1) % every == 0
        drivers = States(belief, model._fits_dispersion and thorough)
        rows, (slope, information, expected, lasso) = panel.refit(rows, drivers, calibrate=calibrate)
        bound = expected + state["divergence"]
        trace = np.append(state["trace"], (bound + lasso) / panel.n_rows)
        streak = state["streak"] + 1 if len(trace) > 2 and trace[-1] < trace[-2] else 0
        loop = {"trace": trace, "bound": bound, "divergence": 0.0, "streak": streak}
        # The momentum halves whenever the objective rises again, or it could keep a cycle going.
        momentum = streak / (streak + 3) / 2.0 ** max(int(np.sum(np.diff(trace) > 0)) - 1, 0)
        if belief.means.size:
            posterior = smooth_states(
                chain, belief.means, slope, information, first, acting @ feedback.weights.T
            )
            scales = (model._family, rows.loadings, rows.dispersion)
            means = limit_step(belief.means, posterior.belief.means, *scales)
            ahead = means + momentum * (means - state.get("last_means", means))
            posterior = posterior._replace(belief=posterior.belief._replace(means=ahead))
            chain, belief, shift, root, divergence, weights = refit_chain(
                posterior, first, model.intercept is None, lags, acting
            )
            feedback = feedback._replace(weights=weights)
            rows = replace(
                rows, intercept=rows.intercept + rows.loadings @ shift, loadings=rows.loadings @ root
            )
            loop |= {"divergence": divergence, "last_means": np.linalg.solve(root, (means - shift).T).T}
        if thorough and len(trace) > 2:
            rounds = min(max(every, 2), len(trace) - 1)
            loop |= em_outcome(trace, rounds * gain * rows.n_used.sum() / panel.n_rows, rounds=rounds)
        return _as_state(HiddenEstimate(rows, belief, chain, feedback, loop))

    loop = {"trace": np.zeros(0), "bound": np.inf, "divergence": start.loop["divergence"], "streak": 0}
    return _from_state(iterate("EM", lambda: _as_state(start._replace(loop=loop)), step, max_iter))


def ordered(found: HiddenEstimate, lags: int) -> HiddenEstimate:
    """Turn the states, which are fixed only up to a rotation, so that the first tells most about the data."""
    rows = found.rows
    weighted = rows.loadings * (rows.curvature / np.sqrt(rows.noise))[:, None]
    weighted = np.vstack([weighted[:, lag::lags] for lag in range(lags)])
    turn = np.linalg.svd(weighted, full_matrices=False)[2].T
    turn = np.kron(turn * column_signs(weighted @ turn), np.eye(lags))
    chain = Chain(*(turn.T @ matrix @ turn for matrix in found.chain))
    feedback = found.feedback._replace(weights=turn.T @ found.feedback.weights)
    return HiddenEstimate(
        replace(rows, loadings=rows.loadings @ turn),
        turned(found.belief, turn.T),
        chain,
        feedback,
        found.loop,
    )


def _acting(panel: Panel, feedback: Feedback) -> Array:
    """(row, k): the terms that act back."""
    if not len(feedback.columns):
        return np.zeros((panel.n_rows, 0))
    return map_blocks(acting_terms, [panel.work.regression], feedback)[0]


def pilot(panel: Panel, first: Array, lags: int, rows: TargetFits, guesses: Array) -> HiddenEstimate:
    """A rough fit from these rows and states (row, factor), at the user's penalty or a provisional one."""
    n_factors, count = guesses.shape[1], guesses.shape[1] * lags
    earlier = np.maximum(np.arange(len(guesses))[:, None] - np.arange(lags), 0)
    means = guesses[earlier].transpose(0, 2, 1).reshape(len(guesses), count)
    belief = Belief(means, np.tile(_FIRST_VARIANCE * np.eye(count), (len(guesses), 1, 1)))
    rows = replace(rows, loadings=np.pad(rows.loadings, ((0, 0), (0, count - rows.loadings.shape[1]))))
    chain = Chain.with_lags(np.zeros((n_factors, count)), np.eye(n_factors))
    start = HiddenEstimate(rows, belief, chain, Feedback.none(count), {"divergence": 0.0})
    return run(panel, first, lags, start, ROUGH_GAIN, _ROUGH_ROUNDS, calibrate=True)


def _criterion(found: HiddenEstimate) -> float:
    """BIC, in nats: ½ ln n for each edge and each loading."""
    rows = found.rows
    return (
        found.loop["bound"] + (np.diff(rows.coef.indptr) + rows.loadings.shape[1]) @ np.log(rows.n_used) / 2
    )


def _noise_edge(rows: TargetFits) -> float:
    """The Marchenko–Pastur bound on the squared singular values of residuals that share nothing."""
    n_targets, count = rows.loadings.shape
    roots = np.sqrt([rows.n_used.max(), n_targets - count])
    edge = roots.sum() ** 2 + _EDGE_MARGIN * roots.sum() * np.cbrt((1 / roots).sum())
    return float(edge * n_targets / (n_targets - count))


def _components(panel: Panel, rows: TargetFits, means: Array, count: int) -> tuple[float, Array]:
    """The residuals' largest squared singular value, and their principal components (row, count)."""
    residuals = hold_blocks(_residuals, panel.parts(rows), panel.design, share(means))
    svd = block_svd(
        np.asarray, residuals, n_rows=panel.n_rows, rank=count, start=means[:, :0], n_columns=panel.n_targets
    )
    return svd.values[0] ** 2, svd.left * np.sqrt(panel.n_rows)


def _residuals(part: tuple[BlockProblem, TargetFits], design: Design, means: Array) -> Array:
    """(row, target) Pearson residuals, of variance 1, clipped so that no single event is a driver."""
    piece, rows = part
    problem = replace(piece.on(design), dispersion=rows.dispersion)
    eta = rows.predictor(problem, means.T)
    fisher = problem.family.fisher(eta, rows.dispersion[:, None])
    residuals = derivatives(problem, eta)[0] / np.sqrt(np.maximum(fisher, 1e-300))
    for limit in (_CLIPPED_RESIDUAL, np.inf):
        residuals = np.where(
            np.isnan(problem.responses), 0, residuals - (residuals.sum(1) / rows.n_used)[:, None]
        )
        spread = np.sqrt((residuals**2).sum(axis=1) / rows.n_used)
        residuals = np.clip(residuals / np.maximum(spread, 1e-300)[:, None], -limit, limit)
    return residuals.T


def _as_state(found: HiddenEstimate) -> State:
    states = pack("belief", found.belief) | pack("chain", found.chain) | pack("feedback", found.feedback)
    return pack("rows", found.rows) | states | found.loop


def _from_state(state: State) -> HiddenEstimate:
    loop: State = {name: state[name] for name in ("trace", "bound", "divergence", "status") if name in state}
    rows, belief = unpack("rows", TargetFits, state), unpack("belief", Belief, state)
    return HiddenEstimate(
        rows, belief, unpack("chain", Chain, state), unpack("feedback", Feedback, state), loop
    )
