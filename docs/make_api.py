"""Writes api.md from the docstrings: `python -m docs.make_api`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

import glarp_dask as gd
from docs.make_reference import anchor, model_title
from glarp_dask._core.options import Options
from glarp_dask.models.core.model import Model, model_class
from glarp_dask.models.core.registry import MODELS

INTRODUCTION = """# Python API

Everything here is reached from `import glarp_dask as gd`. Where a signature says `**options`, the
[reference of options](reference.md) lists them. `make docs` writes this page from the docstrings.
"""
# A class stands after those that it inherits from, since each member is described where it first appears.
FITS = (
    "models.core.fit:Fit",
    "models.core.network.fit:NetworkFit",
    "models.glarp.fit:GLARPFit",
    "models.glarp.cohort.fit:GLARPCohortFit",
    "models.glarp.drivers.base:DriverFit",
    "models.glarp.lowrank.fit:LowRankGLARPFit",
    "models.glarp.hidden.fit:HiddenGLARPFit",
    "evaluate.auto.fit:AutoFit",
    "evaluate.auto.graph.fit:AutoGraphFit",
    "evaluate.auto.graph.fit:AutoHiddenGraphFit",
    "evaluate.auto.smoothing:SharedSmoothingFit",
    "models.lds.fit:LDSFit",
    "models.core.network.neighbours:LocalNetworkFit",
    "models.extremes.sparse_gev.fit:SparseGEVFit",
    "models.extremes.copula.fit:CopulaFit",
    "models.extremes.entropy.fit:EntropyFit",
    "models.extremes.gev.fit:GEVFit",
    "models.arima.fit:ARIMAFit",
    "models.rate.fit:EventRateFit",
    "models.field.fit:FieldFit",
)
RESULTS = (
    "evaluate.stored:StoredTables",
    "evaluate.backtest:Backtest",
    "evaluate.compare:Comparison",
    "evaluate.group.result:GroupTest",
    "evaluate.describe:Description",
    "evaluate.plan:Plan",
    "models.core.simulation:Simulation",
    "models.core.update.changes:Changes",
    "models.core.network.stability:Stability",
)
_LINE_LENGTH = 100


class Member(NamedTuple):
    name: str
    signature: str
    doc: str


def _signature(node: ast.FunctionDef, name: str) -> str:
    """As the source spells it, since `inspect` would name every type by its private module."""
    returns = ast.unparse(node.returns).strip("'") if node.returns else "None"
    if any("property" in ast.unparse(decorator) for decorator in node.decorator_list):
        return f"{name}: {returns}"
    arguments = re.sub(r"^(self|cls)(, |$)", "", ast.unparse(node.args)).replace("=", " = ")
    whole = f"{name}({arguments}) -> {returns}"
    if len(whole) <= _LINE_LENGTH:
        return whole
    one_a_line = re.sub(r", (?=\*|\w+: )", ",\n    ", arguments)
    return f"{name}(\n    {one_a_line},\n) -> {returns}"


def _declared(body: list[ast.stmt], prefix: str = "") -> Iterator[Member]:
    """The functions and attributes of a module or class. An attribute's docstring is the text below it."""
    for node, following in pairwise([*body, ast.Pass()]):
        if isinstance(node, ast.FunctionDef):
            yield Member(node.name, _signature(node, prefix + node.name), ast.get_docstring(node) or "")
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            name = ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0])
            kind = f": {ast.unparse(node.annotation)}" if isinstance(node, ast.AnnAssign) else ""
            yield Member(name, prefix + name + kind, ast.get_docstring(ast.Module([following], [])) or "")


@cache
def _source(module: str) -> list[ast.stmt]:
    return ast.parse(inspect.getsource(resolve_name(module))).body


def _own_members(kind: type) -> list[Member]:
    """Options are left out, since the other reference has them."""
    options = {*kind.model_fields, "model_config"} if issubclass(kind, Options) else set()
    for node in _source(kind.__module__):
        if isinstance(node, ast.ClassDef) and node.name == kind.__name__:
            return [each for each in _declared(node.body) if each.name[0] != "_" and each.name not in options]
    return []  # a generic class with its parameter filled in


def _ours(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base.__module__.startswith("glarp_dask.")]


def _new_members(kind: type, parents: list[type]) -> list[Member]:
    """Those that no parent has, and those that the class describes anew."""
    described = {base for parent in parents for base in _ours(parent)}
    inherited = {member.name for base in described for member in _own_members(base)}
    members: dict[str, Member] = {}
    for base in reversed(_ours(kind)):
        for member in [] if base in described else _own_members(base):
            if member.doc or member.name not in {*inherited, *members}:
                members[member.name] = member
    return [members[name] for name in sorted(members)]


def _entry(heading: str, member: Member) -> str:
    return f"{heading}\n\n```py\n{member.signature}\n```\n\n{member.doc}\n"


def _class(kind: type, earlier: list[type], title: str = "", remark: str = "") -> str:
    parents = [base for base in kind.__mro__ if base in earlier]
    nearest = [base for base in parents if not any(base in other.__mro__[1:] for other in parents)]
    links = " and ".join(f"[`{base.__name__}`](#{anchor(base.__name__)})" for base in nearest)
    about = inspect.cleandoc(kind.__doc__ or "")
    if about.startswith(f"{kind.__name__}("):  # made up by dataclass or NamedTuple
        about = ""
    remarks = " ".join(filter(None, [remark, links and f"It has all the members of {links}."]))
    opening = "\n\n".join(filter(None, [f"### `{title or kind.__name__}`", about, remarks])) + "\n"
    members = _new_members(kind, parents)
    return "\n".join([opening, *(_entry(f"#### `{kind.__name__}.{each.name}`", each) for each in members)])


def _classes(homes: tuple[str, ...]) -> Iterator[str]:
    kinds = [resolve_name(f"glarp_dask.{home}") for home in homes]
    for position, kind in enumerate(kinds):
        yield _class(kind, kinds[:position])


def _models() -> Iterator[str]:
    yield _class(Model, [])
    for name in MODELS:
        model = model_class(name)
        result = model._result.__name__
        remark = (
            f"See [its options](reference.md#{anchor(model_title(name))}). "
            f"Its fit is [`{result}`](#{anchor(result)})."
        )
        yield _class(model, [Model], f"gd.{model.__name__}", remark)


def _function_or_constant(name: str) -> str:
    value = getattr(gd, name)
    home = getattr(value, "__module__", None) or f"glarp_dask.{gd._HOMES[name]}"
    member = {each.name: each for each in _declared(_source(home), "gd.")}[name]
    if not callable(value):
        member = member._replace(signature=textwrap.fill(f"gd.{name} = {value}", _LINE_LENGTH))
    return _entry(f"### `gd.{name}`", member)


def api() -> str:
    public = {name: getattr(gd, name) for name in sorted(gd.__all__, key=str.lower)}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    return "\n".join(
        [
            INTRODUCTION,
            "## Functions and constants\n",
            *(_function_or_constant(name) for name in public if name not in classes),
            "## Models\n",
            *_models(),
            "## Fits\n",
            *_classes(FITS),
            "## Other results\n",
            *_classes(RESULTS),
            "## Errors and warnings\n",
            *(
                _class(kind, [], f"gd.{name}")
                for name, kind in classes.items()
                if issubclass(kind, Exception)
            ),
        ]
    )


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(api(), encoding="utf-8")
