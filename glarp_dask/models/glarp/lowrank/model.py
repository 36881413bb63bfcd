"""`LowRankGLARP`."""

from dataclasses import replace

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.svd import column_signs
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.drivers.base import ROUGH_GAIN
from glarp_dask.models.glarp.drivers.panel import Panel
from glarp_dask.models.glarp.drivers.targets import TargetFits
from glarp_dask.models.glarp.lowrank import tuning
from glarp_dask.models.glarp.lowrank.descent import Descent, Point, Ridged, metric
from glarp_dask.models.glarp.lowrank.fit import LowRankGLARPFit
from glarp_dask.models.glarp.lowrank.options import LowRankOptions
from glarp_dask.solvers.lasso.low_rank_atoms import Atoms, balanced

_TUNED_GAIN, _EXACT_GAIN = 2e-5, 2e-9
_DISPERSION_TURNS = 20


class LowRankGLARP(LowRankOptions[LowRankGLARPFit]):
    """A sparse network beside a low-rank part, which takes up what hidden drivers do to many series at once.

    η_t is that of a `GLARP` plus Σ_l L_l φ(x_{t−l}). The objective is the sum of the targets' own plus
    μ Σ_l ‖L_l‖_*. The `hidden_impact` is Σ_l L_l φ̄.

    Each L_l has low rank, so the recent past of all series stands in for the drivers. The model takes every
    family and option of `GLARP` but `subjects` and the additive link, since a driver can be negative. `tol`
    and `max_iter` apply to the rounds.

    L is kept as rank-one atoms and is never built. Each round takes a Newton step in the atoms, extrapolates
    it (Anderson), adds the leading singular pairs of the gradient, and solves every target with the atoms as
    inputs.

    - The `"convex"` solver adds, in each round, every pair whose singular value passes μ. It tunes μ.
    - The `"greedy"` solver adds the leading pair, together with every edge whose gradient passes λ. It tunes
      the rank, and μ stays just below the level of noise.

    A number given as `rank_penalty` is exactly μ. A tuned one acts on L scaled to each target's noise and
    each source's spread. It is chosen on the last fold, by the held-out loss plus a price for each parameter.
    `rank` caps the atoms over all lags; tuning stops at 20, or a third of the targets. The low-rank part uses
    every source, so `allowed_edges`, `bounds` and `relax` act on the sparse part alone, and a row with any
    missing source is dropped.
    """

    _result = LowRankGLARPFit

    def _estimate(self, data: xr.DataArray, earlier: Earlier | None = None) -> xr.Dataset:
        work = self._set_up(data, earlier)
        descent = Descent.of(self, Panel.of(work, needs_all_sources=True))
        point, penalty, rank = self._setting(descent, earlier)
        tuned: State = {}
        if self._tunes_penalty:
            point = descent.run(point, penalty, rank, ROUGH_GAIN, self._most_rounds)[0] if rank else point
            drivers = Ridged(point.drivers, penalty, descent.scaled)
            rows, tuned = descent.panel.tune(point.rows, drivers, descent.panel.model)
            point = point._replace(rows=rows)
        point, record, loop = self._solve(descent, point, penalty, rank)
        dataset = _dataset(descent, point, record | tuned, loop, data)
        return dataset.assign(rank_penalty=penalty).assign_attrs(most_atoms=int(rank))

    def _setting(self, descent: Descent, earlier: Earlier | None) -> tuple[Point, float, int]:
        """Where to start, μ and the most atoms."""
        start, work = descent.start, descent.panel.work
        if self.rank == 0:
            return start, self.rank_penalty or 0.0, 0
        if self.solver == "greedy" and self.rank:
            return start, self.rank_penalty or tuning.GREEDY_LEVEL * descent.noise_edge, self.rank
        if self.solver == "convex" and self.rank_penalty:
            return start, self.rank_penalty, self.rank or descent.sources.scales.size
        if earlier:
            stored = earlier.stored
            penalty = self.rank_penalty or float(stored["rank_penalty"]) / earlier.growth
            return (
                _at_earlier_atoms(descent, earlier),
                penalty,
                stored.attrs.get("most_atoms", stored.sizes["factor"]),
            )
        try:
            n_trained = fold_ends(work.layout.has_history, work.layout.model._folds)[-2]
            training = Panel.of(work, n_trained, needs_all_sources=True)
        except InputError:
            warn("Too few rows vary to tune the low-rank part, so there is none. Give `rank_penalty`.")
            return start, 0.0, 0
        level, rank, trained = tuning.choose(Descent.of(self, training))
        if not rank:
            return start, self.rank_penalty or 0.0, 0
        atoms = Atoms(np.zeros((descent.panel.n_targets, len(trained.term))), trained.right, trained.term)
        return descent.at(start.rows, atoms), self.rank_penalty or level * descent.noise_edge, rank

    def _solve(self, descent: Descent, point: Point, penalty: float, rank: int) -> tuple[Point, State, State]:
        """The final fit. At given penalties it takes turns with a dispersion that the loss depends on."""
        panel, tuned = descent.panel, descent.scaled or self._tunes_penalty or self.solver == "greedy"
        gain = self.tol or (_TUNED_GAIN if tuned else _EXACT_GAIN)
        for _ in range(_DISPERSION_TURNS):
            point, loop = descent.run(point, penalty, rank, gain, self._most_rounds)
            point = descent.at(point.rows, _oriented(descent.atoms(point)))
            drivers = Ridged(point.drivers, penalty, descent.scaled)
            if tuned or not (rank and self._alternates_dispersion):
                break
            rows = panel.finish(point.rows, drivers, panel.model._replace(relax=False))[0]
            moved = np.mean(np.log(rows.dispersion / point.rows.dispersion) ** 2)
            point = point._replace(rows=rows)
            if moved < gain:
                break
        else:
            loop["status"] = "dispersion unsettled"
        rows, record = panel.finish(point.rows, drivers, panel.model)
        # The rows paid for u alone. With v's half, the targets' objectives add up to the whole.
        record["objective"] = record["objective"] + drivers.ridge(rows) * _right_share(descent, point, rows)
        return point._replace(rows=rows), record, loop


def _at_earlier_atoms(descent: Descent, earlier: Earlier) -> Point:
    """The start with the earlier fit's mixtures of sources, whose loadings are yet to be fitted."""
    term = earlier.stored["factor_term"].values
    weights, scales = np.nan_to_num(earlier.by_series("source_weights")), descent.sources.scales[term]
    right = np.divide(weights, scales, out=np.zeros(weights.shape), where=scales > 0)
    sizes = np.linalg.norm(right, axis=1)
    if not (left := sizes > 0).any():
        return descent.start
    loadings = np.zeros((descent.panel.n_targets, left.sum()))
    return descent.at(descent.start.rows, Atoms(loadings, right[left] / sizes[left, None], term[left]))


def _right_share(descent: Descent, point: Point, rows: TargetFits) -> Array:
    """(target), in units of the ridge: a target's share of the nuclear norm, less what its loadings paid."""
    atoms = balanced(descent.atoms(point._replace(rows=rows)))[0]
    size = metric(rows, descent.scaled)[1]
    return (atoms.left**2).sum(axis=1) / size**2 - (rows.loadings**2).sum(axis=1) / 2


def _oriented(atoms: Atoms) -> Atoms:
    """As singular pairs, largest first, each with its largest loading positive."""
    atoms = balanced(atoms)[0]
    signs = column_signs(atoms.left)
    return Atoms(atoms.left * signs, atoms.right * signs[:, None], atoms.term).some(np.argsort(-atoms.sizes))


def _dataset(descent: Descent, point: Point, record: State, loop: State, data: xr.DataArray) -> xr.Dataset:
    """The atoms in the units of the data, with drivers of variance 1 that are no longer centred."""
    panel, sources, rows = descent.panel, descent.sources, point.rows
    layout = panel.work.layout
    spread = point.drivers[:, layout.has_history].std(axis=1, keepdims=True)
    weights, loadings = point.right * sources.scales[point.term] / spread, rows.loadings * spread.T
    levels = (weights * sources.centres[point.term]).sum(axis=1)
    rows = replace(rows, loadings=loadings, intercept=rows.intercept - loadings @ levels)
    drivers = np.where(layout.has_history, point.drivers / spread + levels[:, None], np.nan)
    dataset = panel.dataset(rows, record, loop, drivers, data)
    typical = weights @ panel.work.survey.mean * layout.terms.linear_kernels.sum(axis=1)[point.term]
    return dataset.assign(
        source_weights=(("factor", "series"), weights),
        factor_term=("factor", point.term),
        hidden_impact=("series", dataset["loadings"].values @ typical),
    )
