"""The states' side of EM: their moments given the data, and the transition matrices given the moments."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.lds.scan import CentredScan, Totals
from glarp_dask.solvers.lasso.gram import gram_lasso
from glarp_dask.solvers.statespace.kalman import Dynamics, Matrices, Smoothed, kalman_smoother

_SWEEPS = 3  # each lowers the objective, and the next EM step goes on from there


class StateProcess(NamedTuple):
    """x_t = A x_{t−1} + B u_t + N(0, Q). Each run starts from N(m, κ Q), κ ≥ 1."""

    transitions: Array
    """(subject, d, d + inputs): A and B side by side."""
    initial_mean: Array
    initial_spread: float
    noise: Array
    """Q: the identity, or after an oblique rotation a matrix of correlations."""

    @property
    def weights(self) -> Array:
        """A (subject, d, d)."""
        return self.transitions[..., : len(self.noise)]

    @property
    def effects(self) -> Array:
        """B (subject, d, inputs)."""
        return self.transitions[..., len(self.noise) :]

    def of(self, subject: int) -> Dynamics:
        return Dynamics(
            self.weights[subject], self.noise, self.initial_mean, self.initial_spread * self.noise
        )

    def of_subjects(self, subjects: Array) -> Self:
        return self._replace(transitions=self.transitions[subjects])

    def with_inputs(self, count: int) -> Self:
        """The same A, beside so many inputs that have no effect yet."""
        return self._replace(transitions=np.pad(self.weights, ((0, 0), (0, 0), (0, count))))

    def drift(self, subject: int, inputs: Array) -> Array:
        """B u_t (time, d)."""
        return inputs @ self.effects[subject].T

    def rotated(self, rotation: Array) -> Self:
        """The same process for the states `rotation`′ x."""
        rotated = rotation.T @ self.transitions @ _widened(rotation, self.transitions)
        noise = self.noise if _is_white(self.noise) else rotation.T @ self.noise @ rotation
        return self._replace(transitions=rotated, initial_mean=self.initial_mean @ rotation, noise=noise)

    def mapped(self, matrix: Array) -> Self:
        """The same process for the states `matrix` x, where the matrix need not be orthogonal."""
        return self._replace(
            transitions=matrix @ self.transitions @ _widened(np.linalg.inv(matrix), self.transitions),
            initial_mean=matrix @ self.initial_mean,
            noise=matrix @ self.noise @ matrix.T,
        )


class StateMoments(NamedTuple):
    """What the M-step needs of the states' distribution."""

    means: Array
    """(time, d), zero outside the runs."""
    uncertainty: Array
    """(pattern, d, d): Σ Cov(x_t) over the frames of each pattern that are used."""
    before: Array
    """By subject, Σ E[z z′] over pairs of frames, for z = (x_{t−1}, u_t); then E[x_t z′] and E[x_t x_t′]."""
    across: Array
    after: Array
    first_mean: Array
    """The mean of the runs' first states, and their expected scatter about it."""
    first_scatter: Array

    def mapped(self, matrix: Array) -> "StateMoments":
        """The moments of `matrix` x."""
        wide = _widened(matrix, self.before)
        return self._replace(
            means=self.means @ matrix.T,
            uncertainty=matrix @ self.uncertainty @ matrix.T,
            before=wide @ self.before @ wide.T,
            across=matrix @ self.across @ wide.T,
            after=matrix @ self.after @ matrix.T,
            first_mean=self.first_mean @ matrix.T,
            first_scatter=matrix @ self.first_scatter @ matrix.T,
        )

    @property
    def past(self) -> Array:
        """(subject, d, d): the states' part of `before`."""
        size = len(self.first_mean)
        return self.before[:, :size, :size]

    def net_of_inputs(self) -> tuple[Array, Array]:
        """(subject, d, d): `before` and `across` of what a regression on the inputs leaves of the states."""
        size = len(self.first_mean)
        explained = self._input_precision() @ self.before[:, size:, :size]
        return (
            self.past - self.before[:, :size, size:] @ explained,
            self.across[..., :size] - self.across[..., size:] @ explained,
        )

    def with_effects(self, weights: Array) -> Array:
        """A beside the B that is best for it: (Σ x_t u_t′ − A Σ x_{t−1} u_t′)(Σ u_t u_t′)⁺."""
        size = len(self.first_mean)
        left = self.across[..., size:] - weights @ self.before[:, :size, size:]
        return np.concatenate([weights, left @ self._input_precision()], axis=-1)

    def _input_precision(self) -> Array:
        """(Σ u u′)⁺, in units of the inputs' own, or the pseudo-inverse would drop the small ones."""
        size = len(self.first_mean)
        gram = self.before[:, size:, size:]
        spread = np.sqrt(np.einsum("skk->sk", gram))
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        scales = scale[:, None] * scale[..., None]
        return np.linalg.pinv(gram * scales, 1e-12, hermitian=True) * scales

    def innovations(self, transitions: Array) -> Array:
        """Σ E[e e′] for e = x_t − A x_{t−1} − B u_t, over all subjects."""
        explained = transitions @ (self.across.mT - 0.5 * self.before @ transitions.mT)
        return (self.after - explained - explained.mT).sum(axis=0)


def _widened(matrix: Array, like: Array) -> Array:
    """A map of the states as a map of states and inputs, as many as `like` has columns."""
    (rows, columns), n_inputs = matrix.shape, like.shape[-1] - matrix.shape[1]
    if not n_inputs:
        return matrix
    return np.block([[matrix, np.zeros((rows, n_inputs))], [np.zeros((n_inputs, columns)), np.eye(n_inputs)]])


def by_subject(scan: CentredScan) -> Iterator[tuple[int, Array, Array]]:
    """Each subject, the frames of its runs, and the position of each run's first frame among them."""
    for subject in np.unique(scan.subjects):
        runs = [scan.runs[number] for number in np.flatnonzero(scan.subjects == subject)]
        frames = [np.arange(run.start, run.stop) for run in runs]
        yield subject, np.concatenate(frames), np.cumsum([0, *map(len, frames[:-1])])


def infer(
    scan: CentredScan, process: StateProcess, information: Array, projected: Array
) -> tuple[StateMoments, float]:
    """The E-step, given J (pattern, d, d) and H (time, d): the moments and the summed log-evidence."""
    parts = [
        kalman_smoother(
            process.of(subject),
            Matrices(information, scan.pattern[frames]),
            projected[frames],
            starts,
            process.drift(subject, scan.inputs[frames]),
        )
        for subject, frames, starts in by_subject(scan)
    ]
    return _add_up(scan, parts), sum(float(part.log_evidence.sum()) for part in parts)


def moments_of(scan: CentredScan, states: Array) -> StateMoments:
    """The moments of states (time, d) that are taken as known."""
    nothing, parts = np.zeros((1, states.shape[1], states.shape[1])), []
    for _, frames, _ in by_subject(scan):
        none = Matrices(nothing, np.zeros(len(frames), dtype=int))
        parts.append(Smoothed(states[frames], none, none, np.zeros(len(frames))))
    return _add_up(scan, parts)


def _add_up(scan: CentredScan, parts: list[Smoothed]) -> StateMoments:
    size = parts[0].means.shape[1]
    means, uncertainty = np.zeros((len(scan.seen), size)), np.zeros((scan.pattern.max() + 1, size, size))
    sums, first_uncertainty = [], np.zeros((size, size))
    for (_, frames, starts), (x, covariances, lagged, _) in zip(by_subject(scan), parts, strict=True):
        means[frames] = x
        seen = scan.seen[frames]
        pairs = scan.pattern[frames][seen] * len(covariances.table) + covariances.row[seen]
        for pair, count in zip(*np.unique(pairs, return_counts=True), strict=True):
            pattern, row = divmod(pair, len(covariances.table))
            uncertainty[pattern] += count * covariances.table[row]
        ends = np.append(starts[1:], len(x)) - 1
        whole, first = x.T @ x + covariances.total(), covariances.total(starts)
        before = whole - x[ends].T @ x[ends] - covariances.total(ends)
        across = x[1:].T @ x[:-1] - x[starts[1:]].T @ x[ends[:-1]] + lagged.total()
        inputs = scan.inputs[frames]
        inputs[starts] = 0  # a run's first state has no step that leads to it
        mixed = x[:-1].T @ inputs[1:]
        before = np.block([[before, mixed], [mixed.T, inputs.T @ inputs]])
        sums.append((before, np.hstack([across, x.T @ inputs]), whole - x[starts].T @ x[starts] - first))
        first_uncertainty += first
    firsts = means[[run.start for run in scan.runs]]
    apart = firsts - firsts.mean(axis=0)
    before, across, after = map(np.array, zip(*sums, strict=True))
    return StateMoments(
        means, uncertainty, before, across, after, firsts.mean(axis=0), apart.T @ apart + first_uncertainty
    )


def fit_process(
    scan: Totals, moments: StateMoments, penalty: float, start: Array, noise: Array | None = None
) -> StateProcess:
    """Minimise ½ Σ E[e′Q⁻¹e] + penalty ‖A‖₁ over A and B from `start`, and fit the first states.

    Q is `noise`, or the identity. B has no penalty, so it is solved for and drops out of the lasso.
    """
    size = len(moments.first_mean)
    noise = np.eye(size) if noise is None else noise
    precision = np.linalg.inv(noise)
    (before, across), start = moments.net_of_inputs(), start[..., :size]
    if penalty and not _is_white(noise):
        problems = zip(before, across, start, strict=True)
        transitions = np.array([_coupled_lasso(*problem, precision, penalty) for problem in problems])
    elif penalty:
        problems = zip(before, across, start, strict=True)
        transitions = np.array(
            [gram_lasso(gram, cross, penalty, start=own).coef for gram, cross, own in problems]
        )
    else:
        # A damped step from `start` descends even when a short run leaves the moments singular.
        damping = 1e-12 * (1 + np.trace(moments.past.sum(axis=0))) * np.eye(size)
        slope = across - start @ before
        transitions = start + np.linalg.solve(before + damping, slope.mT).mT
    spread = max(1.0, float(np.trace(precision @ moments.first_scatter)) / (size * len(scan.runs)))
    return StateProcess(moments.with_effects(transitions), moments.first_mean, spread, noise)


def _coupled_lasso(gram: Array, cross: Array, start: Array, precision: Array, penalty: float) -> Array:
    """Correlated noise ties the rows of A together, so each is solved in turn with the others held."""
    transition = start.copy()
    for _ in range(_SWEEPS):
        for row, weights in enumerate(precision / precision.diagonal()[:, None]):
            pull = weights @ cross - (weights @ transition - transition[row]) @ gram
            own = gram_lasso(gram, pull[None], penalty / precision[row, row], start=transition[[row]])
            transition[row] = own.coef[0]
    return transition


def _is_white(noise: Array) -> bool:
    return np.array_equal(noise, np.eye(len(noise)))


def process_bound(scan: Totals, process: StateProcess, moments: StateMoments, penalty: float) -> float:
    """The states' part of EM's bound: E[−log p(X)] + penalty ‖A‖₁ with Q = I, less a constant."""
    first = np.trace(moments.first_scatter) / process.initial_spread
    first += len(moments.first_mean) * len(scan.runs) * np.log(process.initial_spread)
    misfit = np.trace(moments.innovations(process.transitions)) + first
    return float(0.5 * misfit + penalty * np.abs(process.weights).sum())


def update_process(
    scan: Totals, process: StateProcess, moments: StateMoments, penalty: float, shrinkage: Array
) -> tuple[StateProcess, StateMoments, Array]:
    """The M-step with parameter expansion: estimate Q too, and whiten the states back to Q = I.

    Gives the new process, the moments of the whitened states, and Q^½, by which the loadings grow. The ridge
    on the loadings is tr(shrinkage · Q). Whitening changes ‖A‖₁, so it is kept only if EM's bound on the
    penalised objective falls.
    """
    n_steps = sum(run.stop - run.start for run in scan.runs)
    scatter = moments.innovations(process.transitions) + moments.first_scatter / process.initial_spread
    variances, axes = np.linalg.eigh(_best_noise(scatter / n_steps, shrinkage / n_steps))
    root = (axes * np.sqrt(variances)) @ axes.T
    whitened = moments.mapped((axes / np.sqrt(variances)) @ axes.T)
    expanded = fit_process(scan, whitened, penalty, process.transitions)
    change = 0.5 * n_steps * np.log(variances).sum() + np.sum(shrinkage * (root @ root)) - np.trace(shrinkage)
    if process_bound(scan, expanded, whitened, penalty) + change <= process_bound(
        scan, process, moments, penalty
    ):
        return expanded, whitened, root
    return fit_process(scan, moments, penalty, process.transitions), moments, np.eye(len(root))


def first_process(
    scan: Totals, moments: StateMoments, penalty: float
) -> tuple[StateProcess, StateMoments, Array]:
    """`update_process` from the autoregression of states that are taken as known."""
    process = fit_process(scan, moments, 0.0, np.zeros_like(moments.across))
    return update_process(scan, process, moments, penalty, np.zeros_like(process.noise))


def _best_noise(scatter: Array, shrinkage: Array) -> Array:
    """Minimise ½ log |Q| + ½ tr(Q⁻¹ scatter) + tr(shrinkage · Q): Q + 2 Q shrinkage Q = scatter."""
    variances, axes = np.linalg.eigh(scatter)
    root = axes * np.sqrt(np.maximum(variances, 1e-4 * max(variances[-1], 1e-4)))
    if not shrinkage.any():
        return root @ root.T
    eigenvalues, eigenvectors = np.linalg.eigh(root.T @ shrinkage @ root)
    root = root @ eigenvectors * np.sqrt(2 / (1 + np.sqrt(1 + 8 * np.maximum(eigenvalues, 0))))
    return root @ root.T
