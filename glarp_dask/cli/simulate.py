"""`glarp simulate MODEL -o DATA.zarr`."""

from typing import Any

import click

from glarp_dask._core.errors import log
from glarp_dask._core.files import TABLE_ENDINGS, names_store
from glarp_dask._core.options import purpose
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.main import LazyGroup
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.models.core.registry import MODELS
from glarp_dask.models.core.simulation import simulator_class


def _cohort_command() -> Command:
    from glarp_dask.models.lds.study.simulator import CohortOptions, draw_cohort
    from glarp_dask.models.lds.study.tree import write_tree

    @flags(CohortOptions, "options", "Simulation")
    @click.command("cohort", cls=Command, help=purpose(CohortOptions))
    @output_option(Writes(folder=True), required=True, metavar="FOLDER", help="Where to write the tree.")
    def simulate(output: str, options: dict[str, Any]) -> None:
        cohort = draw_cohort(**options)
        write_tree(cohort, output)
        log.info("Saved %s subjects to %s. %s", f"{cohort.options.n_subjects:,}", output, cohort.planted())

    return simulate


def _build(name: str) -> Command:
    if name == "cohort":
        return _cohort_command()

    from glarp_dask.data.store.datasets import write_data
    from glarp_dask.report.tables import write_table

    declared = simulator_class(name)

    @flags(declared, "options", "Simulation")
    @click.command(name, cls=Command, help=purpose(declared))
    @output_option(
        Writes(TABLE_ENDINGS, "data"),
        required=True,
        metavar="DATA.zarr",
        help="A store, or a table such as .csv.",
    )
    @output_option(
        Writes(store="fit"), "--truth", metavar="TRUTH.zarr", help="Also store the true parameters, as a fit."
    )
    def simulate(output: str, truth: str | None, options: dict[str, Any]) -> None:
        simulation = declared(**options)._simulate()
        if names_store(output):
            write_data(simulation.data, output)
        else:
            table: Any = simulation.data.to_pandas()
            write_table(table.reset_index(), output)
        if truth:
            simulation.truth.save(truth)
        log.info(
            "Saved %s steps of %s series to %s.", *(f"{size:,}" for size in simulation.data.shape), output
        )

    return simulate


command = LazyGroup(
    {name: entry.summary for name, entry in MODELS.items() if entry.simulates}
    | {"cohort": "Scans of two groups that differ in one edge, laid out as fMRIPrep does."},
    _build,
    subcommand_metavar="MODEL -o DATA.zarr",
    help="Make up data with a known truth. `glarp simulate MODEL --help` lists a simulator's options.",
)
