"""`glarp features EDGES --every PERIOD`."""

from typing import Any

import click

from glarp_dask._core.files import TABLE_ENDINGS
from glarp_dask.cli.flags import Command, flags
from glarp_dask.cli.outputs import Writes, output_option
from glarp_dask.cli.shared import placement_flags, show_table, table_output
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.evaluate.features import InfluenceOptions, feature_influence
from glarp_dask.evaluate.graph_features import GraphOptions, graph_features


@placement_flags
@flags(InfluenceOptions, "options", "Influence")
@flags(GraphOptions, "graphs", "Graphs")
@click.command("features", cls=Command)
@click.argument("edges")
@table_output
@output_option(Writes(TABLE_ENDINGS), "--values", help="Also write the features of every node and period.")
def command(
    edges: str, output: str | None, values: str | None, graphs: Any, options: Any, placement: Any
) -> None:
    """From a dated edge list: how the degree, betweenness and clustering of nodes act on one another."""
    wanted = InfluenceOptions(**options)
    with placed(Placement(**placement)):
        features = graph_features(edges, **graphs)
    if values:
        show_table(features.to_dataset("feature").to_dataframe().reset_index(), values)
    show_table(feature_influence(features, **dict(wanted)), output)
