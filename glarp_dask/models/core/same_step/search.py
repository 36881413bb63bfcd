"""Finding and testing the links within one step, by blocks of targets on the workers.

Each series picks the others whose residuals predict its own. A pair is tested given the neighbours of both,
and again without those they share, so that two causes of one series are not linked. The weakest result
counts. The variance allows for bursts and for residuals that linger.
"""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.same_step.links import LINK, REASONS
from glarp_dask.models.core.same_step.residuals import Residuals
from glarp_dask.solvers.edges.directions import STRONG, by_lagged_parents, by_skewness
from glarp_dask.solvers.edges.p_values import q_values
from glarp_dask.solvers.edges.same_step import examine_pair, plain_z, select_neighbours

_CELLS_PER_BLOCK, _MOST_TARGETS = 500_000, 32
_PAIRS_PER_BLOCK = 256
_LINKS_PER_SERIES = 20


def target_blocks(residuals: Residuals) -> list[Array]:
    """The usable series, in blocks."""
    usable = np.flatnonzero(residuals.usable)
    width = min(_CELLS_PER_BLOCK // max(residuals.errors.shape), _MOST_TARGETS)
    return [usable[part] for part in cut(len(usable), width) if len(usable)]


def find_links(residuals: Residuals, fdr: float) -> Array:
    """A `LINK` record of each link that passes Benjamini and Hochberg's procedure, clearest first."""
    shared, blocks = share(residuals), target_blocks(residuals)
    neighbours: list[list[int]] = [[] for _ in residuals.usable]
    promising, n_ends = [np.empty((0, 2), int)], 0
    for targets, found in zip(blocks, map_blocks(_screen, blocks, shared, fdr, label="Linking"), strict=True):
        for target, chosen in zip(targets, found[0], strict=True):
            neighbours[target] = chosen
        promising.append(found[1])
        n_ends += found[2]
    pairs = np.unique(np.sort(np.concatenate(promising), axis=1), axis=0)
    links = np.concatenate(map_blocks(_examine, _in_blocks(pairs), shared, share(neighbours)))
    links["q_value"] = q_values(links["p_value"], n_ends // 2)
    links = links[links["q_value"] <= fdr]
    links = links[np.lexsort((-np.abs(links["weight"]), links["p_value"]))]
    return np.concatenate(map_blocks(_with_directions, _in_blocks(links), shared))


def link_evidence(residuals: Residuals, links: Array) -> Array:
    """(target, source): what each pair's partial correlation adds to the χ² of its lagged edges.

    The pair's χ² is split evenly between the two directions. Where one of `links` has a direction, that gets
    three quarters: all if the assumptions behind it hold and half if not, at even odds. A share s then counts
    as K log(1 + s / K), with K = 2 log(pairs) about the largest χ² that chance gives. Beyond K the doubt is
    about the direction or a common cause, which a larger χ² does not remove.
    """
    z, blocks = np.zeros((len(residuals.usable),) * 2), target_blocks(residuals)
    for targets, rows in zip(blocks, map_blocks(_z_rows, blocks, share(residuals)), strict=True):
        z[targets] = rows
    evidence, directed = ((z + z.T) / 2) ** 2 / 2, links[links["reason"] > 0]
    evidence[directed["target"], directed["source"]] *= 1.5
    evidence[directed["source"], directed["target"]] *= 0.5
    chance = 2 * np.log(max(z.size, 2))
    evidence = chance * np.log1p(evidence / chance)
    return evidence if residuals.allowed is None else evidence * residuals.allowed.toarray()


def dependence_p_value(residuals: Residuals) -> float:
    """Simes' p-value for "no two series have correlated residuals". It costs three matrix products."""
    found = map_blocks(_plain_p_values, target_blocks(residuals), share(residuals))
    p_values = np.concatenate([np.empty(0), *(small for small, _ in found)])
    return float(q_values(p_values, sum(count for _, count in found)).min(initial=1.0))


def _in_blocks(rows: Array) -> list[Array]:
    return [rows[part] for part in cut(len(rows), _PAIRS_PER_BLOCK)]


def _two_sided(z: Array) -> Array:
    return 2 * special.ndtr(-np.abs(z))


def _neighbours(targets: Array, residuals: Residuals) -> tuple[list[list[int]], Array]:
    return select_neighbours(residuals.design, residuals.errors[targets], residuals.others(targets))


def _z_rows(targets: Array, residuals: Residuals) -> Array:
    return _neighbours(targets, residuals)[1]


def _screen(targets: Array, residuals: Residuals, fdr: float) -> tuple[list[list[int]], Array, int]:
    """The targets' neighbours, the pairs (pair, 2) that have a chance to pass, and the number of pairs."""
    neighbours, z = _neighbours(targets, residuals)
    allowed = residuals.may_join(targets)
    # The procedure's threshold is fdr · found / tested, so p-values far above that need no exact value.
    cutoffs = fdr * np.minimum(_LINKS_PER_SERIES / np.maximum(allowed.sum(axis=1, keepdims=True), 1), 1)
    row, other = np.nonzero(allowed & (_two_sided(z) <= cutoffs))
    return neighbours, np.c_[targets[row], other], int(allowed.sum())


def _examine(pairs: Array, residuals: Residuals, neighbours: list[list[int]]) -> Array:
    links = np.zeros(len(pairs), LINK)
    links["source"], links["target"] = pairs.T
    tests = [examine_pair(residuals.errors, pair, neighbours) for pair in pairs.tolist()]
    links["weight"], links["error"], z = np.reshape(tests, (-1, 3)).T
    links["p_value"] = _two_sided(z)
    return links


def _with_directions(links: Array, residuals: Residuals) -> Array:
    """The links, turned the way that strong evidence points. Evidence that conflicts gives no direction."""
    links = links.copy()
    for link in links:
        pair = [int(link["source"]), int(link["target"])]
        evidence = {"lagged parents": by_lagged_parents(*residuals.lagged_parents(pair))}
        if residuals.additive_noise:
            evidence["skewness"] = by_skewness(residuals.errors[pair])
        strong = {reason: value for reason, value in evidence.items() if abs(value) >= STRONG}
        if len({value > 0 for value in strong.values()}) != 1:
            continue
        reason = next(iter(strong))
        source, target = pair if strong[reason] > 0 else pair[::-1]
        if residuals.allowed is None or residuals.allowed[target, source]:
            link["source"], link["target"], link["reason"] = source, target, REASONS.index(reason)
    return links


def _plain_p_values(targets: Array, residuals: Residuals) -> tuple[Array, int]:
    """The smallest p-values of the targets' pairs with earlier series, and the number of those pairs."""
    pairs = residuals.may_join(targets) & (np.arange(len(residuals.usable)) < targets[:, None])
    p_values = _two_sided(plain_z(residuals.errors[targets], residuals.errors)[pairs])
    return np.sort(p_values)[: _LINKS_PER_SERIES * len(targets)], len(p_values)
