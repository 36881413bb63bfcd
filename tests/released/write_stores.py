"""Record what a release writes and offers, so that the tests beside this file hold later releases to it.

With the release installed, run `python write_stores.py version_N`. It writes two files into that folder:

- `stores.zip`: the inputs, a store of each kind, and what the release answered on opening each store;
- `interface.json`: the public names, members, arguments, options, commands and flags.

A folder is written once, and never again by a later release.
"""

import inspect
import json
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import pandas as pd
import pydantic

import glarp_dask as gd
from glarp_dask.cli import main as command_line

N_STEPS, N_SERIES, HORIZON = 160, 5, 3
QUANTILES = (0.1, 0.9)
EVENT_LOG = {"time": "sent", "series": "sender", "every": "1h"}

POISSON = {"family": "poisson", "penalty": 0.03}
GAUSSIAN = {"family": "gaussian", "penalty": 0.05}
LOW_RANK = {"rank_penalty": 0.1}
HIDDEN = {"n_factors": 1}

# The name of each store: its model, its input and its options.
FITS = {
    "glarp": ("GLARP", "counts", POISSON | {"lags": 2}),
    "glarp_tuned": ("GLARP", "counts", {"family": "negative_binomial"}),
    "glarp_inputs": (
        "GLARP",
        "counts",
        POISSON | {"inputs": "inputs.csv", "exposure": "exposure.csv", "seasonal": ["week"]},
    ),
    "glarp_events": ("GLARP", "events", POISSON | {"lags": 8, "kernels": "exponential", "activity": True}),
    "glarp_prepared": ("GLARP", "sales", GAUSSIAN | {"prepare": ["log", "seasonal:7", "trend"]}),
    "glarp_differenced": ("GLARP", "levels_with_gaps", GAUSSIAN | {"prepare": ["fill", "diff"]}),
    "glarp_allowed": ("GLARP", "levels", GAUSSIAN | {"allowed_edges": "allowed.csv", "lags": 2}),
    "glarp_targets": ("GLARP", "levels", GAUSSIAN | {"targets": ["b", "d"], "relax": True}),
    "glarp_gaps": ("GLARP", "counts_with_gaps", POISSON | {"lags": 2}),
    "lowrank": ("LowRankGLARP", "levels", GAUSSIAN | LOW_RANK),
    "lowrank_gaps": ("LowRankGLARP", "levels_with_gaps", GAUSSIAN | LOW_RANK),
    "hidden": ("HiddenGLARP", "counts", POISSON | HIDDEN),
    "hidden_gaussian": ("HiddenGLARP", "levels", GAUSSIAN | HIDDEN),
    "hidden_gaps": ("HiddenGLARP", "counts_with_gaps", POISSON | HIDDEN),
    "lds": ("LDS", "field", {"n_states": 2, "penalty": 0.01, "ridge": 0.01, "sparsity": 0}),
    "sparse_gev": ("SparseGEV", "maxima", {"penalty": 0.05, "lags": 1}),
    "gev": ("GEV", "maxima", {}),
    "copula": ("CopulaGranger", "maxima", {"penalty": 0.05}),
    "copula_gaps": ("CopulaGranger", "maxima_with_gaps", {"penalty": 0.05, "marginals": "rank"}),
    "entropy": ("TransferEntropy", "levels", {"lags": 1}),
    "entropy_gaps": ("TransferEntropy", "levels_with_gaps", {"lags": 1}),
    "arima": ("ARIMA", "levels", {"order": [1, 0, 1]}),
    "rate": ("EventRate", "counts", {}),
    "field": ("FieldModel", "field", {"n_modes": 2, "chains": 2, "draws": 40, "warm_up": 40}),
}


def write_inputs():
    """Daily series in a ring, each driven by the one before it and by a driver that all share."""
    random = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=N_STEPS + HORIZON, name="time")
    names = list("abcde")
    state = np.zeros((N_STEPS, N_SERIES))
    driver = np.zeros(N_STEPS)
    for step in range(1, N_STEPS):
        driver[step] = 0.8 * driver[step - 1] + random.normal(0, 0.4)
        state[step] = 0.6 * np.roll(state[step - 1], 1) + 0.5 * driver[step] + random.normal(size=N_SERIES)
    tables = {
        "levels": state,
        "counts": random.poisson(np.exp(1 + 0.4 * state)),
        "maxima": 10 + state + random.gumbel(0, 0.5, state.shape),
        "sales": np.exp(3 + 0.3 * state + 0.005 * np.arange(N_STEPS)[:, None]),
    }
    is_gap = random.random(state.shape) < 0.03
    is_gap[-HORIZON:] = False  # every model can then forecast from the end
    for name in ("levels", "counts", "maxima"):
        tables[f"{name}_with_gaps"] = np.where(is_gap, np.nan, tables[name])
    for name, values in tables.items():
        pd.DataFrame(values, days[:N_STEPS], names).round(3).to_csv(f"{name}.csv")

    field = state[:, :2] @ random.normal(size=(2, 12)) + random.normal(0, 0.5, (N_STEPS, 12))
    pd.DataFrame(field, days[:N_STEPS]).add_prefix("cell").round(3).to_csv("field.csv")
    pd.DataFrame({"heat": random.normal(size=len(days))}, days).round(3).to_csv("inputs.csv")
    pd.DataFrame(random.uniform(1, 2, (len(days), N_SERIES)), days, names).round(3).to_csv("exposure.csv")
    pd.DataFrame({"source": list("abc"), "target": list("bcd")}).to_csv("allowed.csv", index=False)
    hours, senders = np.divmod(np.repeat(np.arange(state.size), tables["counts"].ravel() // 2), N_SERIES)
    sent = days[0] + pd.to_timedelta(60 * hours + random.integers(60, size=len(hours)), "min")
    pd.DataFrame({"sent": sent, "sender": np.take(names, senders)}).to_csv("events.csv", index=False)


def read_input(name):
    """One of the inputs in the working folder."""
    return gd.read(f"{name}.csv", **(EVENT_LOG if name == "events" else {}))


def as_columns(table):
    """A DataFrame as lists of numbers or text, which JSON holds exactly."""
    is_number = pd.api.types.is_numeric_dtype
    return {
        str(name): column.tolist() if is_number(column) else [str(cell) for cell in column]
        for name, column in table.items()
    }


def as_lists(labelled):
    """The values and the labels of a DataArray."""
    labels = {dim: [str(label) for label in labelled.indexes[dim]] for dim in labelled.dims}
    return {"values": labelled.values.tolist(), "dims": list(labelled.dims), **labels}


def fit_answers(fit, data):
    """What a user gets from a fit, as {question: {part: list}}."""
    answers = {"status": as_lists(fit.status)}
    horizon = 1 if getattr(fit.model, "targets", None) else HORIZON  # further steps need every series
    forecasts = {"predict": fit.predict(data, QUANTILES), "forecast": fit.forecast(horizon, QUANTILES)}
    for question, forecast in forecasts.items():
        for name in ("predicted_mean", "quantiles"):
            answers[f"{question} {name}"] = as_lists(forecast[name])
    if hasattr(fit, "edges"):
        answers["edges"] = as_columns(fit.edges())
    if hasattr(fit, "scores"):
        answers["scores"] = as_lists(fit.scores(data))
    return answers


def table_answers(result):
    """The tables of a backtest or a comparison."""
    tables = {name: getattr(result, name) for name in members(result)}
    return {name: as_columns(table) for name, table in tables.items() if isinstance(table, pd.DataFrame)}


def write_stores():
    """Write every store into the working folder, each with a JSON file of its answers."""
    records = {}
    for name, (model, source, options) in FITS.items():
        data = read_input(source)
        getattr(gd, model)(**options).fit(data).save(f"{name}.zarr")
        answers = fit_answers(gd.load(f"{name}.zarr"), data)
        records[name] = {"model": model, "input": source, "options": options, "answers": answers}

    models = [gd.GLARP(**POISSON), gd.EventRate()]
    gd.backtest(read_input("counts"), models, graph="allowed.csv", folds=2, horizon=2).save("backtest.zarr")
    gd.compare(["glarp.zarr", "glarp_gaps.zarr", "glarp_allowed.zarr"]).save("comparison.zarr")
    for name in ("backtest", "comparison"):
        records[name] = {"answers": table_answers(gd.load(f"{name}.zarr"))}

    assert command_line.run(["ingest", "counts_with_gaps.csv", "-o", "data.zarr"]) == 0
    records["data"] = {"answers": {"data": as_lists(gd.read("data.zarr"))}}
    for name, record in records.items():
        Path(f"{name}.json").write_text(json.dumps(record))


def members(thing):
    """The public members, less those that come with pydantic, exceptions and tuples."""
    inherited = {*dir(pydantic.BaseModel), *dir(Exception), *dir(tuple)}
    return [name for name in dir(thing) if not name.startswith("_") and name not in inherited]


def arguments(function):
    """Each argument's name, with its position if it has one, and whether it is required."""
    described = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            place = "keyword" if argument.kind == argument.KEYWORD_ONLY else f"position {position}"
            described[name] = place + ", required" * (argument.default is argument.empty)
    return described


def python_interface():
    """{name: its arguments} for all that the package exports, and for the members of what that returns."""
    exported = {name: getattr(gd, name) for name in gd.__all__}
    results = {f"{model} fit": gd.load(f"{name}.zarr") for name, (model, _, _) in reversed(FITS.items())} | {
        "backtest result": gd.load("backtest.zarr"),
        "compare result": gd.load("comparison.zarr"),
        "describe result": gd.describe(read_input("levels")),
        "simulate result": gd.simulate("rate"),
    }
    ring = gd.GLARP.from_coefficients(0.4 * np.roll(np.eye(3), 1, axis=0), family="gaussian")
    results |= {"stability result": ring.stability(), "plan result": gd.plan(ring, steps=(60,), draws=1)}

    interface = {}
    for name, thing in (exported | results).items():
        interface[name] = arguments(thing) if inspect.isfunction(thing) else {}
        if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
            options = thing.model_fields.items()
            interface[name] = {key: "keyword" + ", required" * field.is_required() for key, field in options}
        for member in members(thing):
            is_method = inspect.isroutine(inspect.getattr_static(thing, member))
            interface[f"{name}.{member}"] = arguments(getattr(thing, member)) if is_method else {}
    return interface


def command_interface(command=command_line._glarp, name="glarp"):
    """{command: its flags} for a command and all those under it."""
    flags = {}
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            kind = "switch" if parameter.is_flag else "value"
            for flag in parameter.opts + parameter.secondary_opts:
                flags[flag] = kind + ", required" * parameter.required
    interface = {name: flags}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            interface |= command_interface(command.get_command(context, word), f"{name} {word}")
    return interface


def main(folder):
    folder.mkdir()
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        write_stores()
        interface = python_interface() | command_interface()
        shutil.make_archive(str(folder / "stores"), "zip", scratch)
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
