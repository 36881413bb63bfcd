"""Stated limits, set well above real use, so that a mistyped value is refused at once.

A request past one of these limits, or past the free memory, is refused at once with its size and a way out.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from glarp_dask._core.errors import InputError, log

MAX_BINS = 100_000_000
MAX_COLUMNS = 500_000
MAX_SERIES_TIMES_LAGS = 50_000_000
MAX_HORIZON = 100_000
MAX_SIMULATED_SIZE = 10**12
MAX_YAML_BYTES = 2_000_000
MAX_YAML_DEPTH = 32
MAX_YAML_EXPANDED_DEPTH = 200
MAX_YAML_VALUES = 500_000
MAX_WORK_SECONDS = 30 * 86_400
"""On all the cores at hand, for the work whose cost is known in advance."""
QUIET_WORK_SECONDS = 10
"""Longer work starts with an estimate of its cost."""
MOST_WATCHED_FILES = 500
"""The chunks of another program's zarr store that are watched for changes while it is read."""

# What `read` keeps to when it chooses the bins of a log: by default, and with every="auto".
MOST_CHOSEN_BINS, MOST_CHOSEN_CELLS = 300_000, 200_000_000
MOST_FINE_BINS, MOST_FINE_CELLS = 10_000_000, 5_000_000_000

LEAST_MEAN = 1e-10
"""Of a count under the additive link, so that its logarithm exists."""

UNCHECKED_BYTES = 2**24
_NO_SIZES = ("seed", "trials")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

worker_limit: Callable[[], int | None] | None = None
"""Set by the engine in a Dask worker's process: the memory that the worker is allowed."""


class Cost(NamedTuple):
    """A rough estimate, made before the work: its memory, and its time on one core."""

    n_bytes: float
    seconds: float

    def plus(self, n_bytes: float, seconds: float) -> "Cost":
        return Cost(self.n_bytes + n_bytes, self.seconds + seconds)


def describe_bytes(n_bytes: float) -> str:
    """`1.5 GB` for 1.5e9."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.0f} PB"


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container, batch job and worker."""
    import psutil

    held = psutil.Process().memory_info().rss
    limits = filter(None, [*_cgroup_limits(), worker_limit and worker_limit()])
    return max(min([int(psutil.virtual_memory().available), *(limit - held for limit in limits)]), 0)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version of cgroups."""
    own = {"": "/", "memory": "/"}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = Path(own[controller].lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such controller, or "max"
                yield int((_CGROUPS / controller / folder / name).read_text())


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse `what` (a noun phrase) if it will not fit in memory; `way_out` is a sentence of advice."""
    if n_bytes > UNCHECKED_BYTES and n_bytes > (available := available_memory()):
        where = " within a worker's limit" if worker_limit and worker_limit() else ""
        raise InputError(
            f"{what[:1].upper()}{what[1:]} would need {describe_bytes(n_bytes)} of memory, but "
            f"{describe_bytes(available)} is free{where}. {way_out}"
        )


def describe_seconds(seconds: float) -> str:
    """`3 hours` for 10,000."""
    units = {"years": 365 * 86_400, "days": 86_400, "hours": 3600, "minutes": 60}
    unit, length = next(((unit, each) for unit, each in units.items() if seconds >= 2 * each), ("seconds", 1))
    return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"


def check_work(seconds: float, what: str, way_out: str, cores: int = 1) -> None:
    """Announce `what` (a noun phrase) if its `seconds` of one core are many, and refuse it past the limit."""
    seconds /= max(cores, 1)
    if seconds <= QUIET_WORK_SECONDS:
        return
    where = f"on {cores:,} cores" if cores > 1 else "on one core"
    cost = f"{what[:1].upper()}{what[1:]} would take roughly {describe_seconds(seconds)} {where}"
    if seconds > MAX_WORK_SECONDS:
        raise InputError(f"{cost}; the limit is {describe_seconds(MAX_WORK_SECONDS)}. {way_out}")
    # Logged, since a warning may be kept for the result and so be shown only after the work.
    log.warning("%s. If that is too long, stop it now. %s", cost, way_out)


def check_simulation(options: Mapping[str, object], cost: Callable[[], Cost]) -> None:
    """Refuse a simulation by its sizes, which are the whole numbers among its `options`, or by its cost."""
    sizes = {name: size for name, size in options.items() if type(size) is int and name not in _NO_SIZES}
    largest = max(sizes, key=sizes.__getitem__)
    if sizes[largest] > MAX_SIMULATED_SIZE:
        raise InputError(f"{largest!r} is above the limit of {MAX_SIMULATED_SIZE:,}. Make it smaller.")
    way_out = f"Make it smaller: its largest size is {largest!r}, at {sizes[largest]:,}."
    n_bytes, seconds = cost()
    require_memory(n_bytes, "this simulation", way_out)
    check_work(seconds, "this simulation", way_out)


def check_bins(n_bins: float) -> None:
    if n_bins > MAX_BINS:
        raise InputError(
            f"That makes {n_bins:,.0f} time steps; the limit is {MAX_BINS:,}. Give a longer 'every'."
        )


def check_columns(n_columns: int, name: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has about {n_columns:,} columns; the limit for a text table is {MAX_COLUMNS:,}. Save it "
            "as .npy or zarr, or with a row for each series."
        )


def check_lags(n_series: int, lags: int) -> None:
    if n_series * lags > MAX_SERIES_TIMES_LAGS:
        raise InputError(
            f"{n_series:,} series × {lags:,} lags make {n_series * lags:,} predictors; the limit is "
            f"{MAX_SERIES_TIMES_LAGS:,}. Use fewer lags with longer time steps, or keep fewer series ('top')."
        )


def check_horizon(horizon: int) -> None:
    if horizon < 1:
        raise InputError(f"The horizon is {horizon}, but it should be at least 1 step.")
    if horizon > MAX_HORIZON:
        raise InputError(
            f"The horizon is {horizon:,} steps; the limit is {MAX_HORIZON:,}. To look further ahead, fit "
            "longer time steps ('every')."
        )


def check_yaml_size(n_bytes: int, name: object) -> None:
    if n_bytes > MAX_YAML_BYTES:
        raise InputError(
            f"{name} holds {describe_bytes(n_bytes)}; the limit for YAML is "
            f"{describe_bytes(MAX_YAML_BYTES)}. Name data files by a pattern instead of listing them."
        )


def check_yaml(text: str, name: object) -> None:
    """Refuse YAML that is too long, too deep or too large once its aliases are expanded.

    Nothing is built on the way. Faults of syntax are left for the loader to report.
    """
    import yaml

    check_yaml_size(len(text.encode(errors="replace")), name)
    n_values = 0
    anchored: dict[str | None, int] = {}
    unclosed: list[tuple[str | None, int]] = []
    depths: dict[str | None, int] = {}
    deepest = [0]  # for each open collection, the levels below it once aliases are expanded
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                unclosed.append((event.anchor, n_values))
                anchored[event.anchor] = MAX_YAML_VALUES  # an alias inside its own anchor never ends
                deepest.append(0)
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before = unclosed.pop()
                anchored[anchor] = n_values - before
                depths[anchor] = deepest.pop() + 1
                deepest[-1] = max(deepest[-1], depths[anchor])
            elif isinstance(event, yaml.AliasEvent):
                deepest[-1] = max(deepest[-1], depths.get(event.anchor, 0))
            n_values += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if len(unclosed) > MAX_YAML_DEPTH:
                raise InputError(f"{name} is nested more than {MAX_YAML_DEPTH} levels deep. Flatten it.")
            if len(unclosed) + deepest[-1] > MAX_YAML_EXPANDED_DEPTH:
                raise InputError(
                    f"{name} is nested more than {MAX_YAML_EXPANDED_DEPTH} levels deep once its aliases are "
                    "expanded. Let fewer aliases refer to one another."
                )
            if n_values > MAX_YAML_VALUES:
                raise InputError(
                    f"{name} expands to more than {MAX_YAML_VALUES:,} values. Use fewer aliases, or split it."
                )
    except yaml.YAMLError:
        return
