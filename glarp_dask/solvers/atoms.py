"""Steps on a low-rank part that is kept as a sum of rank-one atoms, and never built.

Each term (lag) l has L_l = Σ_k u_k v_k′ over its own atoms. The nuclear norm is the least
½ Σ_k (‖u_k‖² + ‖v_k‖²), so μ ‖L‖_* is a ridge on both factors. The row solver fits the u, as the weights of
inputs. The steps here do the rest, and see the loss through g_t and J_t, its slope and curvature in the
drivers z_kt = v_k′x_t.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glarp_dask._typing import Array
from glarp_dask.solvers.design import Design
from glarp_dask.solvers.gram import gram_lasso

_CONJUGATE_STEPS = 20
_CONJUGATE_SLACK = 0.03


class Atoms(NamedTuple):
    """u (target, atom), v (atom, source) and each atom's term."""

    left: Array
    right: Array
    term: Array

    @property
    def sizes(self) -> Array:
        """‖u‖ ‖v‖: the singular values, once the atoms are balanced."""
        return np.linalg.norm(self.left, axis=0) * np.linalg.norm(self.right, axis=1)

    def some(self, chosen: Array) -> "Atoms":
        return Atoms(self.left[:, chosen], self.right[chosen], self.term[chosen])

    def resized(self, factors: Array) -> "Atoms":
        return Atoms(self.left * np.sqrt(factors), self.right * np.sqrt(factors)[:, None], self.term)


def joined(*parts: Atoms) -> Atoms:
    lefts, rights, terms = zip(*parts, strict=True)
    return Atoms(np.hstack(lefts), np.vstack(rights), np.concatenate(terms))


@dataclass(frozen=True)
class Sources:
    """The columns that v acts on: (x − `centres`) · `scales`, with `variances`. All are (term, source)."""

    centres: Array
    scales: Array
    variances: Array

    def drivers(self, design: Design, right: Array, term: Array) -> Array:
        """z, (atom, row)."""
        weights = right * self.scales[term]
        levels = (weights * self.centres[term]).sum(axis=1, keepdims=True)
        return design.predictor(spread_over_terms(weights, term, len(self.scales))) - levels

    def pull(self, design: Design, slopes: Array, term: Array) -> Array:
        """The transpose of `drivers`, (atom, row) → (atom, source)."""
        sums = design.correlate(slopes).reshape(len(term), *self.scales.shape)[np.arange(len(term)), term]
        return (sums - slopes.sum(axis=1, keepdims=True) * self.centres[term]) * self.scales[term]


def spread_over_terms(right: Array, term: Array, n_terms: int) -> Array:
    """(atom, term · source): each row of `right` among zeros, at the columns of its term."""
    full = np.zeros((len(term), n_terms, right.shape[1]))
    full[np.arange(len(term)), term] = right
    return full.reshape(len(term), n_terms * right.shape[1])


def balanced(atoms: Atoms) -> tuple[Atoms, Array]:
    """The same L as its singular pairs with ‖u‖ = ‖v‖, and the matrix that takes the old u to the new."""
    right, turn = np.zeros(atoms.right.shape), np.zeros((len(atoms.term),) * 2)
    for term in np.unique(atoms.term):
        own = np.flatnonzero(atoms.term == term)
        basis, triangle = np.linalg.qr(atoms.right[own].T)
        _, values, vectors = np.linalg.svd(atoms.left[:, own] @ triangle.T, full_matrices=False)
        kept = values > 1e-12 * values[0]
        roots, vectors, new = np.sqrt(values[kept]), vectors[kept], own[: kept.sum()]
        right[new], turn[np.ix_(own, new)] = (
            roots[:, None] * vectors @ basis.T,
            triangle.T @ vectors.T / roots,
        )
    kept = np.flatnonzero(right.any(axis=1))
    return Atoms(atoms.left @ turn, right, atoms.term).some(kept), turn[:, kept]


def improve(
    design: Design, sources: Sources, atoms: Atoms, slope: Array, information: Array, penalty: float
) -> Atoms:
    """A Newton step in all v, then a proximal one in the singular values, which can remove an atom.

    `slope` is g (row, atom), `information` is J (row, atom, atom) and `penalty` is μ.
    """
    if not len(atoms.term):
        return atoms
    step = _right_step(design, sources, atoms, slope, information, penalty)
    slope = slope + np.einsum("tij,jt->ti", information, sources.drivers(design, step, atoms.term))
    atoms, turn = balanced(atoms._replace(right=atoms.right + step))
    if not len(atoms.term):
        return atoms
    drivers = sources.drivers(design, atoms.right, atoms.term).T
    curvature = np.einsum("tij,ti,tj->ij", turn.T @ information @ turn, drivers, drivers)
    cross = curvature.sum(axis=1) - (slope @ turn * drivers).sum(axis=0)
    start = np.ones((1, len(cross)))
    factors = gram_lasso(
        curvature, cross[None], penalty, weights=atoms.sizes, start=start, bounds=(0, np.inf)
    )
    return atoms.resized(factors.coef[0]).some(factors.coef[0] > 0)


def carried_on(atoms: Atoms, before: Atoms, momentum: float) -> Atoms:
    """Move each v on, by a share of the way that it came from `before`. An atom that is new stays."""
    right = atoms.right.copy()
    for term in np.intersect1d(atoms.term, before.term):
        own, earlier = atoms.term == term, before.some(before.term == term)
        # The atoms turn from round to round, so the old L is first written in the present u.
        way = right[own] - np.linalg.lstsq(atoms.left[:, own], earlier.left)[0] @ earlier.right
        near = np.linalg.norm(way, axis=1) < np.linalg.norm(right[own], axis=1) / 2
        right[own] += momentum * near[:, None] * way
    return atoms._replace(right=right)


def _right_step(
    design: Design, sources: Sources, atoms: Atoms, slope: Array, information: Array, penalty: float
) -> Array:
    """Minimise Σ_t (g_t′δz_t + ½ δz_t′J_t δz_t) + ½ μ ‖v + δv‖², roughly, by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape, size, term = atoms.right.shape, atoms.right.size, atoms.term

    def bend(step: Array) -> Array:
        change = np.einsum("tij,jt->it", information, sources.drivers(design, step.reshape(shape), term))
        return sources.pull(design, change, term).ravel() + penalty * step

    diagonal = (np.einsum("tii->i", information)[:, None] * sources.variances[term] + penalty).ravel()
    step, _ = cg(
        LinearOperator((size, size), bend, dtype=float),
        -(sources.pull(design, slope.T, term) + penalty * atoms.right).ravel(),
        M=LinearOperator((size, size), lambda residual: residual / diagonal, dtype=float),
        rtol=_CONJUGATE_SLACK,
        maxiter=_CONJUGATE_STEPS,
    )
    return step.reshape(shape)
