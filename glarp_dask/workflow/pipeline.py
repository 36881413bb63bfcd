"""From a pipeline file to its tasks. All is checked here, before any work."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pydantic import Field

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.files import PathLike
from glarp_dask._core.options import Options
from glarp_dask._core.yaml_file import LocatedError, Section, choices, file_options, load_yaml
from glarp_dask.data.catalog import entries as catalog
from glarp_dask.data.catalog.files import (
    PLACEHOLDER,
    Found,
    anchored,
    filled,
    label_values,
    matching,
    selected,
)
from glarp_dask.data.names import natural
from glarp_dask.data.readers.options import ReadOptions, listed
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.simulation import simulator_class
from glarp_dask.workflow.checks import Checks
from glarp_dask.workflow.job import Job
from glarp_dask.workflow.steps import DATA, KINDS, WITH_DATA

MAX_TASKS = 100_000

# These options also take words, such as "all" or "north=20". A file is told from those by its ending.
_MAYBE_FILES = ("groups", "add", "exceed")
_FILE_NAME = re.compile(r".+\.[A-Za-z]+")

Labels = dict[str, Any]


class PipelineOptions(Options):
    """The keys at the top of a pipeline file."""

    description: str = Field("", description="What the pipeline is for.")
    output: str = Field(
        min_length=1,
        description="It is the folder or s3:// prefix for the results, of this pipeline alone. The flag "
        "-o overrides it.",
    )
    catalog: str | None = Field(
        None,
        description="The catalog. Default: that of GLARP_CATALOG, or the nearest data_catalog.yaml at or "
        "above the pipeline file.",
    )
    keep: int | None = Field(
        None,
        ge=1,
        description="Remove all but this many runs, and the results that only they used. By default all "
        "stay.",
    )
    steps: dict[str, Any] = Field(min_length=1, description="They stand by name, in the order of the work.")


@dataclass(frozen=True)
class Task:
    """One step for one combination of labels."""

    step: str
    labels: Labels
    job: Job
    needs: tuple[str, ...] = ()
    seeds: tuple[int, ...] = ()
    error: str | None = None
    """Why it cannot run, though the others of its step can."""

    @property
    def name(self) -> str:
        """Also its path within a run."""
        return f"{self.step}/{_label_text(self.labels)}" if self.labels else self.step


@dataclass(frozen=True)
class Step:
    kind: str
    tasks: list[Task]
    show: bool
    warm_start: bool
    checks: Checks


@dataclass(frozen=True)
class Pipeline:
    file: Path
    output: str
    keep: int | None
    steps: dict[str, Step]


def load_pipeline(path: PathLike, output: str | None = None) -> Pipeline:
    top = load_yaml(path)
    settings, sections = top.record(PipelineOptions), top.section("steps")
    with top.at("output"):
        address = anchored(output, Path.cwd()) if output else anchored(settings.output, top.folder)
    with top.at("catalog"):
        named = (
            anchored(settings.catalog, top.folder) if settings.catalog else catalog.find_catalog(top.folder)
        )
        entries = catalog.load_catalog(named) if named else {}
    steps: dict[str, Step] = {}
    for name in sections:
        catalog.require_name(sections, name)
        with sections.at(name):
            steps[name] = _StepReader(name, sections.section(name), steps, entries).step()
    return Pipeline(top.file.absolute(), address, settings.keep, steps)


def _label_text(labels: Labels) -> str:
    texts = {name: "+".join(map(str, listed(value) or ["none"])) for name, value in labels.items()}
    return ",".join(f"{name}={quote(text, safe='+')}" for name, text in texts.items())


def _find_files(declared: type[Options], given: Section, options: dict[str, Any]) -> dict[str, list[str]]:
    """The files that each option names. Their absolute paths replace the patterns in `options`."""
    files, named = {}, file_options(declared, options)
    for name in _MAYBE_FILES:
        if name in declared.model_fields and _FILE_NAME.fullmatch(str(options.get(name))):
            named[name] = [options[name]]
    for name, patterns in named.items():
        with given.at(name):
            paths = [file.path for pattern in patterns for file in matching(pattern, given.folder)]
        files[name], options[name] = paths, paths if len(paths) > 1 else paths[0]
    return files


def _agreeing(firsts: list[Task], seconds: list[Task]) -> list[tuple[Task, Task]]:
    """The pairs of tasks that agree in the labels that they share."""
    return [
        (first, second)
        for first, second in itertools.product(firsts, seconds)
        if all(str(first.labels.get(name, value)) == str(value) for name, value in second.labels.items())
    ]


class _StepReader:
    def __init__(
        self,
        name: str,
        section: Section,
        earlier: Mapping[str, Step],
        entries: Mapping[str, catalog.CatalogEntry],
    ) -> None:
        self.name, self.section, self.earlier, self.entries = name, section, earlier, entries
        kinds = [key for key in section if key in KINDS]
        common = ["options", "for_each", "show", "checks"]
        if len(kinds) != 1:
            section.allow([*KINDS, *common, *(key for kind in KINDS.values() for key in kind.keys)])
            raise InputError(f"The step {name!r} should have exactly one of: {', '.join(KINDS)}.")
        self.kind = kinds[0]
        section.allow([self.kind, *KINDS[self.kind].keys, *common])
        self.each = self._for_each()
        self.used: set[str] = set()

    def step(self) -> Step:
        with self.section.at(self.kind):
            make = {
                "read": self._reads,
                "fit": self._gathered if {"gather", "first"} & set(self.section) else self._mapped,
                "transform": self._transforms,
                "compare": self._comparisons,
                "group_test": self._group_tests,
            }.get(self.kind, self._with_data if self.kind in WITH_DATA else self._mapped)
            tasks = list(make())
        if all(task.error for task in tasks):
            raise LocatedError(tasks[0].error)
        if unused := [name for name in self.each if name not in self.used]:
            raise self.section.error(
                "for_each",
                f"{unused[0]!r} is no option of this step nor a label of its input, and no option says "
                f"'{{{unused[0]}}}'.",
            )
        if len({task.name.lower() for task in tasks}) < len(tasks):
            raise self.section.error("for_each", "Two values are the same, or differ only in case.")
        return Step(self.kind, tasks, self._switch("show"), self._switch("warm_start"), self._checks())

    def _checks(self) -> Checks:
        given, declared = self.section.section("checks"), KINDS[self.kind].limits
        if given and not declared:
            checked = ", ".join(name for name, kind in KINDS.items() if kind.limits)
            raise self.section.error("checks", f"{self.kind!r} has no checks. These steps have: {checked}.")
        given.allow((declared or Checks).model_fields)
        with given.at():
            return (declared or Checks)(
                **{name: None if limit is False or limit == "off" else limit for name, limit in given.items()}
            )

    def _switch(self, key: str) -> bool:
        word = str(self.section.get(key, False)).lower()
        if word not in ("true", "yes", "on", "false", "no", "off"):
            raise self.section.error(key, f"{key!r} should be true or false.")
        return word in ("true", "yes", "on")

    def _for_each(self) -> dict[str, list[Any] | None]:
        """The values of each label; None stands for all that the input has."""
        given = self.section.get("for_each")
        each = given if isinstance(given, dict) else dict.fromkeys(map(str, listed(given)), "all")
        for name, values in each.items():
            if not name.isidentifier() or values in (None, []) or isinstance(values, dict):
                raise self.section.error("for_each", "Write 'for_each' as [subject] or as {lags: [1, 2]}.")
        return {name: None if values == "all" else listed(values) for name, values in each.items()}

    def _combinations(self, inherited: list[Labels]) -> Iterator[tuple[int, Labels]]:
        """Each of the inherited labels, by its position, with each combination of this step's own."""
        known = {name for labels in inherited for name in labels}
        self.used |= known
        own = {name: values or [] for name, values in self.each.items() if name not in known}
        with self.section.at("for_each"):
            if unknown := [name for name, values in own.items() if not values]:
                raise InputError(f"The input has no label {unknown[0]!r}. {choices(unknown[0], known)}")
            if (count := len(inherited) * math.prod(map(len, own.values()))) > MAX_TASKS:
                raise InputError(f"That makes {count:,} tasks; the limit for a step is {MAX_TASKS:,}.")
            wanted = {name: values for name, values in self.each.items() if name in known and values}
            as_text = [{name: str(value) for name, value in labels.items()} for labels in inherited]
            kept = selected([Found(str(index), labels) for index, labels in enumerate(as_text)], wanted)
        for index, values in itertools.product(
            (int(found.path) for found in kept), itertools.product(*own.values())
        ):
            yield index, inherited[index] | dict(zip(own, values, strict=True))

    def _inputs(self) -> list[Task]:
        return self._earlier_tasks(self.kind, KINDS[self.kind].takes)

    def _earlier_tasks(self, key: str, takes: tuple[str, ...]) -> list[Task]:
        source = self.section[key]
        usable = [name for name, step in self.earlier.items() if step.kind in takes]
        if source not in usable:
            raise self.section.error(
                key,
                f"{key!r} should name an earlier {' or '.join(takes)} step, not {source!r:.60}. "
                + choices(source, usable),
            )
        return self.earlier[source].tasks

    def _filled(self, declared: type[Options], given: Section, labels: Labels) -> dict[str, Any]:
        """The options with labels put in. A label of this step that is named like an option sets it."""
        setting = {
            name: labels[name] for name in self.each if self.each[name] and name in declared.model_fields
        }
        self.used |= {*setting, *PLACEHOLDER.findall(str(list(given.values())))}
        return {name: filled(value, labels) for name, value in given.items()} | setting

    def _check(self, declared: type[Options], given: Section, options: dict[str, Any]) -> tuple[int, ...]:
        """Refuse bad options, and give the seed if there is one."""
        try:
            record = declared(**options)
        except InputError as error:
            if (option := getattr(error, "option", None)) in self.each:
                raise self.section.error("for_each", str(error)) from error
            raise given.error(option, str(error)) from error
        return tuple(listed(getattr(record, "seed", None)))

    def _task(self, labels: Labels, needs: tuple[str, ...]) -> Task:
        given, model = self.section.section("options"), None
        if KINDS[self.kind].options:
            declared = KINDS[self.kind].declared()
        else:
            key, find = ("model", model_class) if self.kind == "fit" else ("simulate", simulator_class)
            if key not in self.section:
                raise InputError("Say which model to fit, such as 'model: glarp'.")
            with self.section.at(key):
                model = str(self.section[key])
                declared = find(model)
        options = self._filled(declared, given, labels)
        files = _find_files(declared, given, options)
        seeds = self._check(declared, given, options)
        stored = {"": labels} if labels and self.kind in ("simulate", "prepare") else {}
        job = Job(self.kind, options, model, files=files, labels=stored)
        task = Task(self.name, labels, self._updating(job), needs, seeds)
        return self._with_models(task) if self.kind == "backtest" else task

    def _updating(self, job: Job) -> Job:
        update, every = self._switch("update"), self.section.get("retune_every")
        if every is not None and not update:
            raise self.section.error("retune_every", "'retune_every' goes with 'update: true'.")
        if every is not None and (type(every) is not int or every < 1):
            raise self.section.error("retune_every", "'retune_every' should be a number of runs, such as 13.")
        if update and self._switch("warm_start"):
            raise self.section.error(
                "update", "'update' keeps the settings and 'warm_start' tunes them. Give one."
            )
        return replace(job, update=update, retune_every=every)

    def _with_models(self, task: Task) -> Task:
        entrants, models, files, seeds = self.section.section("models"), {}, dict(task.job.files), task.seeds
        if not entrants:
            raise InputError("Give the 'models' to score, such as 'models: {glarp: {family: poisson}}'.")
        for name in entrants:
            given = entrants.section(name)
            with entrants.at(name):
                declared = model_class(model := str(given.get("model", name)))
            options = self._filled(declared, given, task.labels)
            options.pop("model", None)
            own_files = _find_files(declared, given, options)
            files |= {f"{name}.{option}": paths for option, paths in own_files.items()}
            models[name], seeds = (model, options), seeds + self._check(declared, given, options)
        files |= self._file("graph", task.labels)
        return replace(task, job=replace(task.job, models=models, files=files), seeds=seeds)

    def _file(self, key: str, labels: Labels) -> dict[str, list[str]]:
        """The file that a key of the step names, if it is given."""
        if not (given := self.section.get(key)):
            return {}
        with self.section.at(key):
            path = anchored(str(filled(given, labels)), self.section.folder)
            matching(path, self.section.folder)
        return {key: [path]}

    def _gathered(self) -> Iterator[Task]:
        """One fit for all the inputs that differ only in the labels of `gather`."""
        inputs, gather = self._inputs(), list(map(str, listed(self.section.get("gather"))))
        known, first = {name for task in inputs for name in task.labels}, self.section.get("first")
        if not gather:
            raise self.section.error("gather", "Name the label to gather, such as 'gather: subject'.")
        if unknown := [name for name in gather if name not in known]:
            hint = choices(unknown[0], known)
            raise self.section.error("gather", f"The input has no label {unknown[0]!r}. {hint}")
        if first is not None and (type(first) is not int or first < 1):
            raise self.section.error("first", "'first' should be the number of inputs to fit, such as 20.")
        groups: dict[str, tuple[Labels, list[str]]] = {}
        for index, labels in self._combinations([task.labels for task in inputs]):
            kept = {name: value for name, value in labels.items() if name not in gather}
            groups.setdefault(_label_text(kept), (kept, []))[1].append(inputs[index].name)
        for labels, names in groups.values():
            yield self._task(labels, tuple(names[:first]))

    def _transforms(self) -> Iterator[Task]:
        """Each input on the maps of a file, or of each fit that agrees with it in the labels they share."""
        inputs, maps = self._inputs(), self.section.get("maps")
        if not maps or not isinstance(maps, str):
            raise self.section.error("maps", "Give 'maps': an earlier fit step, a stored fit or an image.")
        if maps not in self.earlier:
            for task in self._mapped():
                yield replace(task, job=replace(task.job, files=self._file("maps", task.labels)))
            return
        if self.earlier[maps].kind != "fit":
            raise self.section.error("maps", f"'maps' should name a fit step, but {maps!r} is none.")
        pairs = _agreeing(inputs, self.earlier[maps].tasks)
        if not pairs:
            raise self.section.error("maps", f"No fit of {maps!r} has the labels of any input.")
        for index, labels in self._combinations([data.labels | fit.labels for data, fit in pairs]):
            yield self._task(labels, tuple(task.name for task in pairs[index]))

    def _with_data(self) -> Iterator[Task]:
        """Each fit with each `history` that agrees with it, or with its data, unless it gathered them."""
        fits, key = self._inputs(), "data" if "data" in self.section else "history"
        found: list[tuple[Labels, tuple[str, ...]]]
        if named := key in self.section:
            pairs = _agreeing(fits, self._earlier_tasks(key, DATA))
            if not pairs:
                raise self.section.error(key, "None of these data have the labels of any fit.")
            found = [(fit.labels | data.labels, (fit.name, data.name)) for fit, data in pairs]
        else:
            own = [
                fit.needs[:1] if fit.job.kind == "transform" or len(fit.needs) == 1 else () for fit in fits
            ]
            found = [(fit.labels, (fit.name, *data)) for fit, data in zip(fits, own, strict=True)]
        for index, labels in self._combinations([labels for labels, _ in found]):
            task = self._task(labels, found[index][1])
            yield replace(task, job=replace(task.job, history=named))

    def _group_tests(self) -> Iterator[Task]:
        for task, fits in self._gathering_fits():
            named = {fit.name: {"subject": fit.labels["subject"]} for fit in fits if "subject" in fit.labels}
            if len({str(labels) for labels in named.values()}) < len(named):
                others = [name for name in fits[0].labels if name != "subject" and name not in self.each]
                raise InputError(
                    f"A subject has several fits, which differ in {name_some(others)}. Test them apart with "
                    "'for_each', or read each subject's runs together."
                )
            yield replace(task, job=replace(task.job, files=self._file("table", task.labels), labels=named))

    def _mapped(self) -> Iterator[Task]:
        inputs = self._inputs() if KINDS[self.kind].takes else []
        for index, labels in self._combinations([task.labels for task in inputs] or [{}]):
            yield self._task(labels, (inputs[index].name,) if inputs else ())

    def _reads(self) -> Iterator[Task]:
        source, given = self.section["read"], self.section.section("options")
        named = catalog.reference(source)
        named = None if named and (self.section.folder / source).exists() else named
        if entry := named and self.entries.get(named[0]):
            files = entry.files(named[1] if named else {})
        elif named and self.entries:
            raise InputError(f"There is no file or data set {source!r}. {choices(named[0], self.entries)}")
        elif source and all(isinstance(item, str) and item for item in listed(source)):
            files = [file for pattern in listed(source) for file in matching(pattern, self.section.folder)]
        else:
            raise InputError("'read' should name a data set of the catalog, or files.")
        known = label_values(files)
        groups: dict[tuple[tuple[str, str], ...], list[Found]] = {}
        for file in files:
            key = tuple((name, file.labels.get(name, "none")) for name in self.each if name in known)
            groups.setdefault(key, []).append(file)
        if unknown := [name for name, values in self.each.items() if not values and name not in known]:
            hint = choices(unknown[0], known) if known else f"Put {{{unknown[0]}}} in their path."
            raise self.section.error("for_each", f"The files have no label {unknown[0]!r}. {hint}")
        members = list(groups.values())
        for index, labels in self._combinations([dict(key) for key in groups]):
            own = catalog.options_for(members[index], given, self._filled(ReadOptions, given, labels))
            options = (entry.options(members[index]) if entry else {}) | own
            self._check(ReadOptions, given, options)
            paths, error = {"data": [file.path for file in members[index]]}, None
            try:
                paths |= _find_files(ReadOptions, given, options)
            except InputError as absent:  # one subject's missing confounds must not stop the others
                error = str(absent)
            stored = {name: own for name, own in (*members[index], ("", labels)) if own}
            job = Job("read", options, files=paths, labels=stored, data_name=entry.name if entry else "")
            yield Task(self.name, labels, job, error=error)

    def _comparisons(self) -> Iterator[Task]:
        for task, fits in self._gathering_fits():
            with self.section.at("retest"):
                yield replace(task, job=replace(task.job, pairs=self._pairs(fits)))

    def _gathering_fits(self) -> Iterator[tuple[Task, list[Task]]]:
        """A task gathers all the fits of its input, but keeps apart the labels of `for_each`."""
        groups: dict[str, list[Task]] = {}
        for fit in self._inputs():
            groups.setdefault(_label_text(self._kept(fit)), []).append(fit)
        members = list(groups.values())
        for index, labels in self._combinations([self._kept(fits[0]) for fits in members]):
            yield self._task(labels, tuple(fit.name for fit in members[index])), members[index]

    def _kept(self, fit: Task) -> Labels:
        return {name: value for name, value in fit.labels.items() if name in self.each}

    def _pairs(self, fits: list[Task]) -> dict[str, tuple[str, str]]:
        if (label := self.section.get("retest")) is None:
            return {}
        if label not in list(fits[0].labels):
            raise InputError(f"'retest' should name a label of the fits. {choices(label, fits[0].labels)}")
        visits = sorted({str(fit.labels[label]) for fit in fits}, key=natural)
        if len(visits) != 2:
            raise InputError(f"'retest' needs two values of {label!r}, but there are {name_some(visits)}.")
        found: dict[str, dict[str, str]] = {}
        for fit in fits:
            others = {name: value for name, value in fit.labels.items() if name not in (label, *self.each)}
            found.setdefault(_label_text(others), {})[str(fit.labels[label])] = fit.name
        return {name: (both.get(visits[0], ""), both.get(visits[1], "")) for name, both in found.items()}
