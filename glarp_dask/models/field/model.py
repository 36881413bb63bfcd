"""`FieldModel`."""

from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.options import Seed
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.preparation import known_horizon
from glarp_dask.engine.blocks import series_blocks
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.lags import earlier_rows
from glarp_dask.models.core.model import AUTO, Model
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.field.fit import FieldFit, field_dataset
from glarp_dask.models.field.modes import evidence_in, find_modes
from glarp_dask.solvers.statespace.field_sampler import Evidence, Parameters, Prior, run_chain

_MOST_R_HAT = 1.05
_NOISE_PRIOR = 0.01  # of the variance of a cell, with the weight of two values


class FieldModel(Model[FieldFit]):
    """Forecasts of a whole field with credible bands, from a Bayesian model of its leading patterns.

    Z_t = mean + H α_t + N(0, σ² I), where H holds the leading EOFs, and α_{t+lead} = M α_t + N(0, Σ).

    M, Σ, σ² and the states α come from a Gibbs sampler.

    The workers find the EOFs by a block SVD and then reduce the data to H′Z_t, H′H and a sum of squares, so
    the sampler's cost does not depend on the number of cells. Each chain is one task, and a finished chain is
    a checkpoint. A sweep draws all states by forward filtering and backward sampling, on `lead` interleaved
    sequences, and then the parameters from their conjugate distributions. A missing value counts as a zero
    anomaly in the EOFs and is left out of the likelihood.

    The priors are proper and have no units. With modes scaled to unit variance, Σ is inverse Wishart with
    `n_modes` + 2 degrees of freedom and scale 0.1 I, each column of M is N(0, Σ), and σ² is inverse gamma
    with shape 1 and a scale of 1% of the variance of a cell.

    Forecasts filter the states at the posterior mean, and are Gaussian with the mean and variance over the
    draws of M and Σ. Steps 1 to `lead` are each one transition from an observed step; later ones take
    several. The EOFs count as known, all cells share one σ², and cells are not weighted by area.
    """

    _result = FieldFit

    n_modes: Annotated[int | None, AUTO] = Field(
        default=None, ge=1, description="Number of EOFs. Default (auto): 10, or fewer if small."
    )
    lead: int = Field(default=1, ge=1, description="The number of steps that one transition looks ahead.")
    chains: int = Field(
        default=4, ge=1, le=1000, description="Number of Markov chains, which run in parallel."
    )
    draws: int = Field(default=250, ge=20, description="Draws to keep from each chain.")
    warm_up: int = Field(default=100, ge=0, description="Draws to drop at the start of each chain.")
    seed: Seed = 0

    @model_validator(mode="after")
    def _can_be_undone(self) -> Self:
        if self.lead > known_horizon(self.prepare):
            raise InputError(
                f"Undoing the differences or smoothing in 'prepare' needs values from within the lead of "
                f"{self.lead} steps. Leave that step out, or use diff:{self.lead}."
            )
        return self

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        return self._replace(n_modes=earlier.stored.sizes["mode"])._estimate(data)

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        blocks, earlier = series_blocks(data.data, keep=True), earlier_rows(data, self.lead)
        modes, unfitted = find_modes(data, blocks, self.n_modes)
        size, n_pairs = modes.patterns.shape[1], np.count_nonzero(earlier >= 0)
        if n_pairs < size + 2:
            raise InputError(
                f"{size} modes need at least {size + 2} pairs of rows {self.lead} steps apart, but the data "
                f"have {n_pairs:,}. Choose fewer 'n_modes' or a shorter 'lead'."
            )
        cells = self.chains * (self.draws + self.warm_up) * size**2
        require_memory(64 * cells, "The posterior", "Choose fewer 'draws' or 'n_modes'.")
        evidence = evidence_in(blocks, modes)
        chains = map_blocks(
            _chain, range(self.chains), self, share(evidence), earlier, label="Sampling", resumable=True
        )
        draws = {name: np.array([chain[name] for chain in chains]) for name in Parameters._fields}
        dataset = field_dataset(modes, draws, evidence, data, self.lead)
        if not (mixed := (worst := dataset["r_hat"].max().item()) <= _MOST_R_HAT):
            warn(f"The chains have not mixed (R-hat {worst:.2f}). Take more 'draws', or fewer 'n_modes'.")
        return dataset.assign(
            status=("series", final_status(unfitted, "converged" if mixed else "not mixed"))
        )


def _chain(number: int, model: FieldModel, evidence: Evidence, earlier: Array) -> dict[str, Array]:
    prior = Prior(noise_scale=_NOISE_PRIOR * evidence.squares / evidence.n)
    return run_chain(
        np.random.default_rng([model.seed, number]), evidence, earlier, prior, model.warm_up, model.draws
    )
