"""The kinds of step: what each takes and gives, and the work itself.

A step has exactly one of the keys in the table below. Its `options` are those of the command of the same
name, or of its model. `read` names a data set of the catalog, or paths, patterns or URLs, and `simulate`
names a model. `draw` makes a picture of the network. Any step may have `for_each`, and `show: true` prints
its summary. A file that an option names, such as a table of `groups`, counts among the step's inputs.

Some kinds of step have further keys:

- `model` names the model of a `fit`.
- `gather: subject` makes one fit of all inputs that differ only in that label, or in a list of labels.
  `first: 20` takes the first 20 of them, in the order of their files' names. If those all belong to one
  group, choose subjects with `for_each: {subject: [01, 02, 17]}` instead.
- `warm_start: true` starts a fit that must be redone from its result in the last published run, as
  `model.fit(data, start=earlier_fit)` does. GLARP starts from the earlier weights and ends at the same
  answer, within its tolerance. The LDS starts from the earlier maps and graph, and may end at a slightly
  different optimum. Tuning is done again and takes most of the time, so give the penalties as numbers to gain
  from this. Other models, and fits whose series or sizes changed, start afresh with a warning.
- `update: true` updates the fit of the last published run when its data changed, and keeps the settings that
  were tuned. A blocked or failed run's fit is never gone on from. The settings are tuned afresh with
  `--force STEP`; when the model's options, its files other than `inputs` and `exposure`, or glarp-dask
  change; and, with a warning, when the data cannot be a continuation of the earlier ones.
- `retune_every: 13` also tunes afresh at every 13th published fit. Runs that find nothing new do not count.
- `maps` is a fit step, a stored fit or a template image. `transform` makes a task for each input, whose
  result is a fit for every step that takes one. If a new subject enters the fit of the maps, every transform
  is made again.
- `table` is the participants' table of a `group_test`.
- `models` gives each model of a `backtest` as a name with its options, with `model` among them if the name is
  not that of a model. `graph` is the file of the true graph.
- `retest` is the label whose two values are test and retest.
- `history` is a data step to forecast from, and `data` one to test for alarms, instead of the training data.
  They are matched to each fit by the labels that they share.

**Subjects with different masks.** All subjects must be on one grid. A gathered fit takes every voxel that any
subject has, and a transform needs at least half of the fit's voxels. The others count as missing, with a
warning. One `mask` for all is faster.

**`for_each`** makes a step into several tasks, each with its labels, and later steps inherit them. `compare`
and `group_test` gather all the fits of their input, and keep apart only the labels in their own `for_each`.
The labels of files and tasks are stored with the data, so a model's `subjects: subject` finds them.

- `for_each: [subject, session]` makes a task for each subject and session among the files of a `read` step.
  Files that share them are read together. Labels come from a BIDS tree, or from a path such as
  `scans/{subject}_{session}.nii.gz`.
- `for_each: {subject: [01, 02], session: all}` does the same for these subjects only.
- `for_each: {lags: [1, 2, 4]}` makes a task for each value of that option.
- `for_each: {half: [[0, 0.5], [0.5, 1]]}` makes one for each value, which options use as `"{half}"`.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple, Self

import xarray as xr
from pydantic import Field, model_validator

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.options import Options
from glarp_dask.data.catalog.files import Found
from glarp_dask.data.catalog.labels import with_file_labels
from glarp_dask.data.prepare.operations import describe_preparation
from glarp_dask.data.prepare.preparation import Preparation, Steps
from glarp_dask.data.provenance import data_name, with_provenance
from glarp_dask.data.read import read
from glarp_dask.data.run_labels import with_labels
from glarp_dask.data.store.datasets import open_data, write_data
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.simulation import simulator_class
from glarp_dask.models.core.subjects import SUBJECTS_HELP, Subjects
from glarp_dask.workflow import checks, fit_tables
from glarp_dask.workflow.job import Job, Outcome
from glarp_dask.workflow.keys import GROWING

_EDGES_SHOWN = 10


class PrepareOptions(Options):
    part: tuple[float, float] = Field((0, 1), description="The stretch of time to keep, as two shares.")
    steps: Steps = Field((), description="As a model's `prepare`, but not undone in forecasts.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not 0 <= self.part[0] < self.part[1] <= 1:
            raise ValueError("'part' should be two rising shares from 0 to 1, such as [0, 0.5].")
        return self


class DrawOptions(Options):
    most: int = Field(60, ge=1, description="How many edges to draw: tested ones, or else estimates.")


class TransformOptions(Options):
    subjects: Subjects = Field(None, description=f"By default the label subject. Else {SUBJECTS_HELP}")


def _read(job: Job, target: str) -> Outcome:
    data = read(job.files["data"], **job.options)
    data = with_provenance(data, name=job.data_name) if job.data_name else data
    files = [Found(path, job.labels.get(path, {})) for path in job.files["data"]]
    saved = _save_data(
        with_file_labels(data, files, by_run=job.options.get("stack") != "series"), job, target
    )
    return saved._replace(summary=str(data.attrs["reading"]))


def _simulate(job: Job, target: str) -> Outcome:
    return _save_data(simulator_class(str(job.model))(**job.options)._simulate().data, job, target)


def _prepare(job: Job, target: str) -> Outcome:
    options, data = PrepareOptions(**job.options), open_data(job.input)
    data = data[slice(*(round(share * len(data)) for share in options.part))]
    if len(data) < 2:
        raise InputError(f"'part' {list(options.part)} leaves fewer than two steps. Widen it.")
    if tuple(options.part) != (0, 1):
        start, end = options.part
        data = with_provenance(
            data, f"Only the steps from {start:.0%} to {end:.0%} of that record were kept."
        )
    if options.steps:
        prepared = Preparation.learn(options.steps, data).apply(data)
        data = with_provenance(prepared, describe_preparation(options.steps))
    return _save_data(data, job, target)


def _save_data(data: xr.DataArray, job: Job, target: str) -> Outcome:
    write_data(with_labels(data, [job.labels.get("", {})]), target)
    return Outcome(
        f"{data.sizes['series']:,} series × {data.sizes['time']:,} steps", checks.measure_data(data)
    )


def _stored_data(stores: dict[str, str]) -> xr.DataArray:
    """The files may have grown by the time someone tests a fit's edges; the stored data never change."""
    from glarp_dask.data.readers.images.common_series import in_one_space

    (name, path), *others = stores.items()
    first = open_data(path)
    if not others:
        return first.assign_attrs(source={"paths": [path], "options": {}})
    names = {data_name(first.attrs)}
    for other, address in others:
        in_one_space(first.attrs, attrs := open_data(address).attrs, name, other)
        names.add(data_name(attrs))
    joined = read(list(stores.values()), stack="segments")
    return with_provenance(joined, name=names.pop() if len(names) == 1 else f"{len(stores):,} data sets")


def _fit(job: Job, target: str) -> Outcome:
    data = _stored_data(job.inputs)
    model = model_class(str(job.model))(**job.options)
    start = load(job.start) if job.start else None
    if job.update:
        fit = (start and _updated(start, data, job)) or model.fit(data)
    else:
        fit = model.fit(data, start=start)
    fit.save(target)
    return Outcome(_fit_summary(fit), checks.measure_fit(fit.status))


def _updated(earlier: Fit, data: xr.DataArray, job: Job) -> Fit | None:
    """None if the settings are to be tuned afresh."""
    runs_since_tuning = 1 + (earlier.changes.updates if earlier.changes else 0)
    if job.retune_every and runs_since_tuning >= job.retune_every:
        return None
    try:
        return earlier.update(data, **{name: job.options[name] for name in GROWING if name in job.files})
    except InputError as error:
        warn(f"The last published fit cannot be updated, so this one is tuned afresh. {error}")
        return None


def _fit_summary(fit: Fit) -> str:
    if not isinstance(fit, NetworkFit):
        return repr(fit)
    summary = repr(fit)  # which tests the edges if that is quick
    edges = fit._passing if fit._has_been_tested else fit.edges()
    leading = edges[edges["source"] != edges["target"]].head(_EDGES_SHOWN)
    title = "of those that pass the test" if fit._has_been_tested else "as estimated, without a test"
    table = leading.to_string(index=False, float_format="{:.4g}".format)
    return f"{summary}\n\nThe strongest edges between series, {title}\n{table}" if len(leading) else summary


def _transform(job: Job, target: str) -> Outcome:
    from glarp_dask.models.lds.fit import LDSFit
    from glarp_dask.models.lds.model import LDS

    data = _stored_data({"": job.input})
    subjects = TransformOptions(**job.options).subjects or ("subject" if "subject" in data.coords else None)
    if files := job.files.get("maps"):
        fit = LDS(maps=files[0], subjects=subjects).fit(data)
    elif isinstance(shared := load(list(job.inputs.values())[1]), LDSFit):
        fit = shared.transform(data, subjects=subjects)
    else:
        raise InputError(f"A {type(shared.model).__name__} fit has no maps. Give 'maps' a fit of the LDS.")
    fit.save(target)
    return Outcome(repr(fit), checks.measure_fit(fit.status))


def _group_test(job: Job, target: str) -> Outcome:
    from glarp_dask.evaluate.group.options import GroupTestOptions
    from glarp_dask.evaluate.group.run import examine_group

    fits: Any = list(job.inputs.values()) if len(job.inputs) > 1 else job.input
    if job.labels:
        fits = {str(job.labels[name]["subject"]): path for name, path in job.inputs.items()}
    result = examine_group(fits, job.files.get("table", [None])[0], GroupTestOptions(**job.options))
    result.save(target)
    table = result.edges.head(_EDGES_SHOWN).to_string(index=False, float_format="{:.4g}".format)
    return Outcome(f"{result}\n\n{table}" if len(result.edges) else repr(result))


def _backtest(job: Job, target: str) -> Outcome:
    from glarp_dask.evaluate.backtest import backtest
    from glarp_dask.evaluate.baselines import LAST_VALUE

    models = {name: model_class(model)(**options) for name, (model, options) in job.models.items()}
    result = backtest(open_data(job.input), models, graph=job.files.get("graph", [None])[0], **job.options)
    result.save(target)
    crps = result.scores.groupby("model")["crps"].mean().to_dict()
    return Outcome(repr(result), checks.measure_skill(crps, next(iter(models)), LAST_VALUE))


def _compare(job: Job, target: str) -> Outcome:
    from glarp_dask.evaluate.compare import compare

    if job.pairs:
        whole = {name: pair for name, pair in job.pairs.items() if set(pair) <= set(job.inputs)}
        for name in sorted(job.pairs.keys() - whole):
            warn(f"{name} lacks a test or a retest, and is left out.")
        tests, retests = ({name: job.inputs[pair[side]] for name, pair in whole.items()} for side in (0, 1))
        result = compare(tests, retest=retests, **job.options)
    else:
        result = compare({name.partition("/")[2]: path for name, path in job.inputs.items()}, **job.options)
    result.save(target)
    return Outcome(repr(result))


def _export(job: Job, target: str) -> Outcome:
    from glarp_dask.report.export import export

    return Outcome(", ".join(file.name for file in export(load(job.input), target, **job.options)))


def _draw(job: Job, target: str) -> Outcome:
    from glarp_dask.models.lds.fit import LDSFit
    from glarp_dask.report.pages.edge_sections import network_picture
    from glarp_dask.report.pages.fit_page import training_data
    from glarp_dask.report.pages.graph import graph_of

    fit = load(job.input)
    if not isinstance(fit, NetworkFit | LDSFit):
        raise InputError(f"A {type(fit.model).__name__} fit has no network to draw. Use 'report'.")
    with collect_warnings(quiet=True):  # without the data, the picture says that it shows estimates
        graph = graph_of(fit, training_data(fit, None) if isinstance(fit, NetworkFit) else None)
    network_picture(graph, DrawOptions(**job.options).most).figure.savefig(target, dpi=150)
    return Outcome("")


def _report(job: Job, target: str) -> Outcome:
    from glarp_dask.report.page import write_report

    write_report(load(job.input), target)
    return Outcome("")


class Kind(NamedTuple):
    work: Callable[[Job, str], Outcome]
    """Writes the result to an address."""
    takes: tuple[str, ...]
    ending: str
    options: str | None
    """Where its options are declared, unless its model declares them."""
    keys: tuple[str, ...] = ()
    limits: type[checks.Checks] | None = None
    """What its key `checks` takes."""

    def declared(self) -> type[Options]:
        return resolve_name(f"glarp_dask.{self.options}")


STORE = ".zarr"
_FITS = ("fit", "transform")
DATA = ("read", "simulate", "prepare")
KINDS = {
    "read": Kind(_read, (), STORE, "data.readers.options:ReadOptions", (), checks.DataChecks),
    "simulate": Kind(_simulate, (), STORE, None, (), checks.DataChecks),
    "prepare": Kind(_prepare, DATA, STORE, "workflow.steps:PrepareOptions", (), checks.DataChecks),
    "fit": Kind(
        _fit,
        DATA,
        STORE,
        None,
        ("model", "warm_start", "update", "retune_every", "gather", "first"),
        checks.FitChecks,
    ),
    "transform": Kind(
        _transform, DATA, STORE, "workflow.steps:TransformOptions", ("maps",), checks.FitChecks
    ),
    "group_test": Kind(_group_test, _FITS, STORE, "evaluate.group.options:GroupTestOptions", ("table",)),
    "backtest": Kind(
        _backtest, DATA, STORE, "evaluate.folds:BacktestOptions", ("models", "graph"), checks.SkillChecks
    ),
    "compare": Kind(_compare, _FITS, STORE, "evaluate.compare:CompareOptions", ("retest",)),
    "forecast": Kind(
        fit_tables.forecast,
        _FITS,
        ".csv",
        "workflow.fit_tables:ForecastStepOptions",
        ("history",),
        checks.ForecastChecks,
    ),
    "edges": Kind(fit_tables.edges, _FITS, ".csv", "workflow.fit_tables:EdgeStepOptions"),
    "alarms": Kind(fit_tables.alarms, _FITS, ".csv", "models.core.alarms.search:AlarmOptions", ("data",)),
    "what_if": Kind(
        fit_tables.what_if,
        _FITS,
        ".csv",
        "models.core.what_if:WhatIfOptions",
        ("history",),
        checks.PathChecks,
    ),
    "export": Kind(_export, _FITS, "", "report.export:ExportOptions"),
    "draw": Kind(_draw, _FITS, ".png", "workflow.steps:DrawOptions"),
    "report": Kind(_report, (*_FITS, "backtest", "compare", "group_test"), ".html", "_core.options:Options"),
}
WITH_DATA = ("forecast", "edges", "alarms", "what_if")
"""The kinds that take data beside their fit."""
