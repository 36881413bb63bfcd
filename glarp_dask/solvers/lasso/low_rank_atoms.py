"""Steps on a low-rank part that is kept as a sum of rank-one atoms, and never built.

Each term (lag) l has L_l = Σ_k u_k v_k′ over its own atoms. The nuclear norm is the least
½ Σ_k (‖u_k‖² + ‖v_k‖²), so μ ‖L‖_* is a ridge on both factors. The row solver fits the u, as the weights of
inputs. The steps here do the rest, and see the loss through g_t and J_t, its gradient and Hessian in the
drivers z_kt = v_k′x_t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.gram import gram_lasso

_CONJUGATE_STEPS = 20
_CONJUGATE_SLACK = 0.1
_REMEMBERED = 5
_RIDGE = 1e-3  # keeps nearly equal steps from magnifying rounding errors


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
class ScaledSources:
    """The columns that v acts on: (x − `centres`) · `scales`, with `variances`. All are (term, source)."""

    centres: Array
    scales: Array
    variances: Array

    def drivers(self, design: Design, right: Array, term: Array) -> Array:
        """z, (atom, row)."""
        weights = right * self.scales[term]
        levels = (weights * self.centres[term]).sum(axis=1, keepdims=True)
        return design.predictor(spread_over_terms(weights, term, len(self.scales))) - levels

    def adjoint(self, design: Design, slopes: Array, term: Array) -> Array:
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
    right, transform = np.zeros(atoms.right.shape), np.zeros((len(atoms.term),) * 2)
    for term in np.unique(atoms.term):
        own = np.flatnonzero(atoms.term == term)
        basis, triangle = np.linalg.qr(atoms.right[own].T)
        _, values, vectors = np.linalg.svd(atoms.left[:, own] @ triangle.T, full_matrices=False)
        kept = values > 1e-12 * values[0]
        roots, vectors, new = np.sqrt(values[kept]), vectors[kept], own[: kept.sum()]
        right[new] = roots[:, None] * vectors @ basis.T
        transform[np.ix_(own, new)] = triangle.T @ vectors.T / roots
    kept = np.flatnonzero(right.any(axis=1))
    return Atoms(atoms.left @ transform, right, atoms.term).some(kept), transform[:, kept]


def improve(
    design: Design, sources: ScaledSources, atoms: Atoms, slope: Array, information: Array, penalty: float
) -> Atoms:
    """A Newton step in all v, then a proximal one in the singular values, which can remove an atom.

    `slope` is g (row, atom), `information` is J (row, atom, atom) and `penalty` is μ.
    """
    if not len(atoms.term):
        return atoms
    step = _right_step(design, sources, atoms, slope, information, penalty)
    slope = slope + np.einsum("tij,jt->ti", information, sources.drivers(design, step, atoms.term))
    atoms, transform = balanced(atoms._replace(right=atoms.right + step))
    if not len(atoms.term):
        return atoms
    drivers = sources.drivers(design, atoms.right, atoms.term).T
    curvature = np.einsum("tij,ti,tj->ij", transform.T @ information @ transform, drivers, drivers)
    cross = curvature.sum(axis=1) - (slope @ transform * drivers).sum(axis=0)
    start = np.ones((1, len(cross)))
    factors = gram_lasso(
        curvature, cross[None], penalty, weights=atoms.sizes, start=start, bounds=(0, np.inf)
    )
    return atoms.resized(factors.coef[0]).some(factors.coef[0] > 0)


def accelerated(old: Atoms, new: Atoms, history: Array) -> tuple[Atoms, Array]:
    """Anderson acceleration of the iteration on v, and the longer `history`.

    `history` is (round, 2, atom · source): each round's result and its step. It starts afresh, empty, when an
    atom comes or goes.
    """
    if not np.array_equal(old.term, new.term):
        return new, history[:0]
    left, right = new.left.copy(), new.right.copy()
    for term in np.unique(new.term):  # L is the same under any rotation of its atoms: take the nearest
        own = new.term == term
        one, _, other = np.linalg.svd(old.right[own] @ right[own].T)
        left[:, own], right[own] = left[:, own] @ (one @ other).T, one @ other @ right[own]
    latest = np.array([[right.ravel(), (right - old.right).ravel()]])
    if history.shape[1:] != latest.shape[1:] or not len(history):
        return Atoms(left, right, new.term), latest
    history = np.concatenate([history[-_REMEMBERED:], latest])
    results, steps = np.diff(history, axis=0).transpose(1, 0, 2)
    gram = steps @ steps.T
    shares = np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal() + 1e-300), steps @ history[-1, 1])
    way = -(shares @ results).reshape(right.shape)
    reach = 2 * (np.linalg.norm(way, axis=1) / np.linalg.norm(right, axis=1)).max(initial=0)
    return Atoms(left, right + way / max(reach, 1), new.term), history


def _right_step(
    design: Design, sources: ScaledSources, atoms: Atoms, slope: Array, information: Array, penalty: float
) -> Array:
    """Minimise Σ_t (g_t′δz_t + ½ δz_t′J_t δz_t) + ½ μ ‖v + δv‖², roughly, by conjugate gradients."""
    shape, term = atoms.right.shape, atoms.term

    def hessian_times(step: Array) -> Array:
        change = np.einsum("tij,jt->it", information, sources.drivers(design, step.reshape(shape), term))
        return sources.adjoint(design, change, term).ravel() + penalty * step

    diagonal = np.einsum("tii->i", information)[:, None] * sources.variances[term] + penalty
    gradient = sources.adjoint(design, slope.T, term) + penalty * atoms.right
    return _conjugate_gradients(hessian_times, -gradient.ravel(), diagonal.ravel()).reshape(shape)


def _conjugate_gradients(multiply: Callable[[Array], Array], wanted: Array, diagonal: Array) -> Array:
    """A rough x with H x = `wanted`, given H's product and diagonal.

    Each direction is made conjugate to all before it. With the usual short recurrence, twenty steps blow a
    difference in the last bit up to the fifth digit, and a fit would depend on the worker that ran it.
    """
    directions, products = np.zeros((2, _CONJUGATE_STEPS, len(wanted)))
    solution, residual, enough = np.zeros(len(wanted)), wanted, _CONJUGATE_SLACK**2 * (wanted @ wanted)
    for count in range(_CONJUGATE_STEPS):
        if residual @ residual <= enough:
            break
        direction = residual / diagonal
        direction -= (products[:count] @ direction) @ directions[:count]
        product = multiply(direction)
        if not (curvature := direction @ product) > 0:
            break
        directions[count], products[count] = direction / np.sqrt(curvature), product / np.sqrt(curvature)
        length = directions[count] @ residual
        solution, residual = solution + length * directions[count], residual - length * products[count]
    return solution
