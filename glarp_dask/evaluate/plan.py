"""How long to record: simulate from a network, fit again, and see what comes back."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator
from scipy import sparse

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.options import Options, Seed
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.stability import Stability
from glarp_dask.models.glarp.fit import GLARPFit
from glarp_dask.models.glarp.theory import log10_error_bound

_USUAL_LENGTH, _SHORTEST = 1000, 50
_MULTIPLES = (0.25, 0.5, 1, 2, 4)


class PlanOptions(Options):
    steps: Annotated[tuple[Annotated[int, Field(ge=_SHORTEST)], ...], Field(min_length=1)] | None = Field(
        default=None,
        description="The lengths to try. Default: a quarter to four times the fit's own, or 250 to 4000.",
    )
    draws: int = Field(default=5, ge=1, description="Simulated recordings of each length.")
    fdr: float = Field(default=0.1, gt=0, lt=1, description="The false discovery rate of the edge tests.")
    power: float = Field(default=0.8, gt=0, le=1, description="The share of edges that you want to find.")
    min_weight: float = Field(
        default=0.0,
        ge=0,
        description="Count only edges with a weight of at least this size as worth finding.",
    )
    seed: Seed = 0

    @field_validator("steps", mode="before")
    @classmethod
    def _one_length_or_several(cls, given: Any) -> Any:
        return given if given is None else np.atleast_1d(given).tolist()


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What to expect of recordings of several lengths.

    The column `log10_bound` of `table` rests on Theorem 1 of Hall, Raskutti and Willett (*Inference of
    High-dimensional Autoregressive Generalized Linear Models*), which bounds the squared error of s edges by
    144 s λ² / (σ ω)². We take the least λ that it allows on each simulated path, and the paper's lower bounds
    σ and ω on the curvature. It applies to Gaussian, Bernoulli and inhibitory Poisson networks with one lag,
    `transform="identity"` and no inputs, beyond a length that the paper gives only up to a constant. It falls
    as 1/T, but for counts it is many powers of ten above the real error: plan by the simulation.
    """

    table: pd.DataFrame
    """A row for each length `steps`, with means over the draws: `squared_error` ‖Â − A‖², `relative_error`
    (that over ‖A‖²), the share of edges `found`, the share of reported edges that are `false`, and the
    `log10_bound` of Hall, Raskutti and Willett on the squared error, where their theorem applies."""
    stability: Stability
    """Whether the network's paths stay in bounds."""
    power: float
    """The share of the edges that should be found."""

    @property
    def steps_needed(self) -> int | None:
        """The length at which the share `power` of the edges is found; None if no length tried reaches it."""
        steps, found = self.table["steps"].to_numpy(), self.table["found"].to_numpy()
        if found[-1] < self.power:
            return None
        last_short = np.flatnonzero(found < self.power).max(initial=0)
        around = slice(last_short, last_short + 1 + (found[last_short] < self.power))
        return round(np.exp(np.interp(self.power, found[around], np.log(steps[around]))))

    def __str__(self) -> str:
        first, last = self.table["steps"].iloc[[0, -1]]
        if (needed := self.steps_needed) is None:
            advice = (
                f"{last:,} steps find only {self.table['found'].iloc[-1]:.0%} of the edges. Try more "
                "`steps`, or leave out edges too weak to matter with `min_weight`."
            )
        else:
            length = f"{needed:,} steps, or fewer," if needed == first else f"About {needed:,} steps"
            advice = f"{length} find {self.power:.0%} of the edges."
        return f"{self.stability}\n{advice}"

    def __repr__(self) -> str:
        return f"{self}\n{self.table.to_string(index=False, float_format='{:.3g}'.format)}"


def plan(network: GLARPFit, **options: Any) -> Plan:
    """The error and the share of edges found against the length of a recording, if `network` is the truth.

    `network` is a GLARP fit, or one from `GLARP.from_coefficients`. Each simulated recording is fitted with
    its options, and tested with `edges(fdr)`. An edge is a pair of different series, at any lag. The options
    are `steps`, `draws`, `fdr`, `power`, `min_weight` and `seed`.

    - `steps` are the lengths to try: by default ¼ to 4 times the fit's length, or else 250 to 4,000.
    - `draws` (5) is the number of recordings of each length. Each is a task for the workers.
    - `fdr` (0.1) is the false discovery rate of the tests.
    - `power` (0.8) is the share of edges to find, for which `steps_needed` is interpolated.
    - `min_weight` (0) is the least size of an edge that is worth finding.

    An unstable network is refused. A model with outside `inputs` needs them for the simulated times, which
    follow the training data.
    """
    wanted = PlanOptions(**options)
    if not isinstance(network, GLARPFit):
        name = type(getattr(network, "model", network)).__name__
        raise InputError(f"A plan simulates from a fit of one of the GLARP models, but this is a {name}.")
    stability = network.stability()
    if not stability.stable:
        raise InputError(
            f"{stability} No recording of it is possible. Use weaker weights or a larger penalty."
        )
    true = network.edges().query("source != target")
    if not len(sought := true[true["weight"].abs() >= wanted.min_weight]):
        size = f" of size {wanted.min_weight:g} or more" if len(true) else ""
        raise InputError(
            f"The network has no edge{size} between different series, so there is nothing to find."
        )
    own_length = network._dataset.attrs["n_steps"] or _USUAL_LENGTH
    lengths = sorted(set(wanted.steps or [max(round(own_length * each), _SHORTEST) for each in _MULTIPLES]))
    # Without its training data, which the workers do not need. Without `prepare`, paths stay prepared.
    truth = share(
        (type(network)(network.model._replace(prepare=()), network._dataset), _pairs(true), _pairs(sought))
    )
    seeds = np.random.default_rng(wanted.seed).integers(2**32, size=wanted.draws).tolist()
    tasks = [(length, seed) for length in lengths for seed in seeds]
    results = pd.DataFrame(map_blocks(_record_once, tasks, truth, wanted.fdr, label="Simulating"))
    return Plan(
        results.groupby("steps", as_index=False).mean().dropna(axis=1, how="all"), stability, wanted.power
    )


def _record_once(
    task: tuple[int, int], truth: tuple[GLARPFit, set[Any], set[Any]], fdr: float
) -> dict[str, float]:
    (length, seed), (network, true, sought) = task, truth
    data = network.simulate(length, seed=seed)
    with collect_warnings(quiet=True) as notes:
        fit = network.model.fit(data)
        reported = _pairs(fit.edges(fdr))
    if notes:
        warn(
            f"Some fits to {length:,} simulated steps gave warnings, as a real recording of that length may."
        )
    kernels = network._terms.kernels
    error = _squared_size(fit._weights - network._weights, kernels)
    return {
        "steps": length,
        "squared_error": error,
        "relative_error": error / _squared_size(network._weights, kernels),
        "found": len(reported & sought) / len(sought),
        "false": len(reported - true) / max(len(reported), 1),
        "log10_bound": log10_error_bound(network, data.values.astype(float)),
    }


def _pairs(edges: pd.DataFrame) -> set[Any]:
    return {pair for pair in zip(edges["source"], edges["target"], strict=True) if pair[0] != pair[1]}


def _squared_size(weights: Any, kernels: Array) -> float:
    """Σ coef², over lags, from sparse weights (series, term · series)."""
    overlap = sparse.kron(kernels @ kernels.T, sparse.eye_array(weights.shape[0]))
    return float(weights.multiply(weights @ overlap).sum())
