"""The coordinator's view of all targets, which stay on the workers from round to round."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import hold, hold_blocks, map_blocks, share, stream_blocks
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.glarp.drivers import targets as tasks
from glarp_dask.models.glarp.drivers.targets import BlockProblem, Drivers, TargetFits
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.assemble import assemble
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.design import Design

_LEAST_CELLS, _NARROWEST, _WIDE_ENOUGH = 64_000, 32, 128


def least_width(n_steps: int) -> int:
    """The fewest targets in a block where memory allows, since each block costs a task in every round."""
    return min(max(_LEAST_CELLS // n_steps, _NARROWEST), _WIDE_ENOUGH)


@dataclass(frozen=True)
class Panel:
    """The first `n_rows` rows. `pieces` and `design` are handles; `empty` is the fit without edges."""

    work: Work
    n_rows: int
    design: Any
    blocks: list[Any]
    pieces: list[Any]
    slices: list[slice]
    empty: TargetFits
    varies: Array
    """(target) which targets the `TargetFits` are of."""
    flat: State

    @classmethod
    def of(cls, work: Work, n_rows: int | None = None, *, needs_all_sources: bool = False) -> Self:
        n_rows = n_rows or len(work.layout.has_history)
        pieces = hold_blocks(tasks.prepare, work.blocks, work.regression, n_rows, needs_all_sources)
        varies, flats, starts = zip(*map_blocks(_summary, pieces, label="Preparing"), strict=True)
        if not (kept := [index for index, start in enumerate(starts) if start is not None]):
            raise InputError(
                "No target varies in the rows that can be used, so there are no drivers to find. If values "
                "are missing, drop the series that have most gaps, or fill them."
            )
        tops = np.cumsum([0, *(part.sum() for part in varies)])
        return cls(
            work,
            n_rows,
            hold(_first_rows, work.regression, n_rows),
            [work.blocks[index] for index in kept],
            [pieces[index] for index in kept],
            [slice(tops[index], tops[index + 1]) for index in kept],
            join_blocks([starts[index] for index in kept]),
            np.concatenate(varies),
            join_blocks(flats),
        )

    @property
    def model(self) -> GLARPOptions:
        return self.work.layout.model

    @property
    def n_targets(self) -> int:
        return len(self.empty.intercept)

    def parts(self, rows: TargetFits) -> list[tuple[Any, TargetFits]]:
        return [(piece, rows[part]) for piece, part in zip(self.pieces, self.slices, strict=True)]

    def refit(
        self, rows: TargetFits, drivers: Drivers, *, exact: bool = False, calibrate: bool = False
    ) -> tuple[TargetFits, list[Any]]:
        """One pass: solve every target and add up the drivers' sums.

        With `calibrate`, a provisional penalty is rescaled to the noise that is left.
        """
        stopping = {} if exact else {"tol": tuning.ROUGH}
        found, totals = [], None
        for part, sums in stream_blocks(
            tasks.refit, self.parts(rows), self.design, share(drivers), stopping, calibrate
        ):
            found.append(part)
            totals = list(sums) if totals is None else [a + b for a, b in zip(totals, sums, strict=True)]
        fitted = join_blocks(found)
        if self.model._tunes_penalty:
            fitted = replace(fitted, penalty=rows.penalty * np.sqrt(fitted.noise / rows.noise))
        return fitted, totals or []

    def tune(self, rows: TargetFits, drivers: Drivers, model: GLARPOptions) -> tuple[TargetFits, State]:
        """The rows with their own penalties, and the record of that choice."""
        shared = (self.design, share(drivers), share(replace(self.work.layout, model=model)))
        tuned = join_blocks(map_blocks(tasks.tune, self.parts(rows), *shared, label="Tuning", resumable=True))
        return replace(rows, penalty=tuned.pop("penalty")), tuned

    def finish(self, rows: TargetFits, drivers: Drivers, model: GLARPOptions) -> tuple[TargetFits, State]:
        found = map_blocks(
            tasks.finish, self.parts(rows), self.design, share(drivers), model, label="Fitting"
        )
        return join_blocks(found)

    def dataset(
        self, rows: TargetFits, record: State, loop: State, drivers: Array, data: xr.DataArray
    ) -> xr.Dataset:
        """What both models store. `loop` is the last state of the rounds, and `drivers` is (factor, row)."""
        status = record["status"].astype("U64")
        names = ("intercept", "input_coef", "dispersion", "penalty")
        found = record | {name: getattr(rows, name) for name in names}
        found["status"] = np.where(status == "converged", loop["status"], status)
        result = self.flat | {"status": self.flat["status"].astype("U64")}
        for name, values in found.items():
            blank = result.get(name, np.full((len(self.varies), *values.shape[1:]), np.nan))
            result[name] = blank.copy()
            result[name][self.varies] = values
        edges, fitted = rows.coef.tocoo(), np.flatnonzero(self.varies)
        result |= {"edge_row": fitted[edges.row], "edge_column": edges.col, "edge_weight": edges.data}
        loadings, ridge = np.zeros((2, data.sizes["series"], len(drivers)))
        positions = self.work.layout.targets[fitted]
        loadings[positions], ridge[positions] = rows.loadings, _loading_ridge(rows)
        courses = np.pad(drivers.T, ((len(data) - self.n_rows, 0), (0, 0)), constant_values=np.nan)
        return (
            assemble(self.work, [result], data)
            .assign(
                loadings=(("series", "factor"), loadings),
                loading_ridge=(("series", "factor"), ridge),
                drivers=(("time", "factor"), courses),
                objective_trace=("iteration", loop["trace"]),
            )
            .assign_coords(data["time"].coords)
            .assign_coords(factor=np.arange(1, len(drivers) + 1))
        )


def _loading_ridge(rows: TargetFits) -> Array:
    """(target, factor): a Gaussian prior fitted to each factor's loadings, as a ridge on the summed loss."""
    sizes = (rows.loadings**2 * (rows.curvature**2 / rows.noise)[:, None]).mean(axis=0)
    return rows.curvature[:, None] / np.maximum(sizes, 1e-100)


def _summary(piece: BlockProblem) -> tuple[Array, State, TargetFits | None]:
    return piece.varies, piece.flat, piece.empty


def _first_rows(regression: Regression, n_rows: int) -> Design:
    return regression.design.head(n_rows)
