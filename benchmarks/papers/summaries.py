"""Tables and curves of results that have one row for each draw."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.real_data import data_folder

RESULTS = Path("results")


def show(title: str, draws: pd.DataFrame, digits: int = 3) -> None:
    """Print the mean ± standard deviation over the index level `seed`, for each setting of the others."""
    settings = draws.groupby([name for name in draws.index.names if name != "seed"], sort=False)
    mean, spread = (table.map(f"{{:.{digits}f}}".format) for table in (settings.mean(), settings.std()))
    print(f"\n{title}: mean ± s.d. of {settings.size().max()} draws")
    print((mean + " ± " + spread).to_string(), flush=True)


def curves(axes: Axes, draws: pd.DataFrame, along: str) -> None:
    """Each column's mean against the index level `along`, in a band from its least to its greatest draw."""
    for name, column in draws.items():
        summary = column.groupby(along).agg(["min", "mean", "max"])
        (line,) = axes.plot(summary["mean"], marker="o", markersize=3, label=name)
        axes.fill_between(
            summary.index, summary["min"], summary["max"], color=line.get_color(), alpha=0.12, linewidth=0
        )
    axes.set(xlabel=along)


def save(figure: Figure, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=130)
    print(f"Drew {RESULTS / name}.png.", flush=True)


def has_data(experiment: str) -> bool:
    """Whether the real data sets are at hand. Without them the simulations still run."""
    try:
        data_folder()
    except SystemExit as reason:
        print(f"\n{experiment}. {reason}")
        return False
    return True
