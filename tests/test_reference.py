"""The two generated references are current and complete."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pydantic
import pytest

import glarp_dask as gd
from docs.make_api import api
from docs.make_reference import reference
from glarp_dask.models.core.fit import Fit

DOCS = Path(__file__).parent.parent / "docs"
ENTRY = re.compile(r"^#{3,4} `([\w.]+)`\n(.*?)(?=^#|\Z)", re.DOTALL | re.MULTILINE)
SIGNATURE = re.compile(r"```py\n.*?```", re.DOTALL)


@pytest.fixture(scope="module")
def entries():
    """The text under each heading of the API reference."""
    return {name.removeprefix("gd."): text for name, text in ENTRY.findall(api())}


@pytest.fixture(scope="module")
def classes():
    """By name, every class of the packages that make results."""
    modules = [
        importlib.import_module(found.name)
        for layer in ("models", "evaluate", "report")
        for found in pkgutil.walk_packages([f"{gd.__path__[0]}/{layer}"], f"glarp_dask.{layer}.")
    ]
    return {
        name: kind
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__ == module.__name__ and name.isidentifier()
    }


@pytest.mark.parametrize(("page", "write"), [("reference.md", reference), ("api.md", api)])
def test_the_reference_pages_are_current(page, write):
    assert (DOCS / page).read_text(encoding="utf-8") == write(), "run: make docs"


def test_the_api_has_every_public_name_and_every_kind_of_fit(entries, classes):
    fits = {name for name, kind in classes.items() if issubclass(kind, Fit)}
    parts_of_others = {"GLARPParameters"}
    assert {*gd.__all__, *fits} - parts_of_others - set(entries) == set()


def test_the_api_has_every_class_that_a_public_member_returns(entries, classes):
    returned = [re.findall(r"(?:-> |^[\w.]+: )(.*)\n```", text, re.MULTILINE) for text in entries.values()]
    assert {word for word in re.findall(r"\w+", str(returned)) if word in classes} - set(entries) == set()


def test_the_api_has_every_public_member(entries, classes):
    foreign = {*dir(pydantic.BaseModel), *dir(tuple)}
    missing = [
        f"{name}.{member}"
        for name, kind in classes.items()
        if name in entries
        for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        if not member.startswith("_")
        and member not in foreign
        and not any(f"{base.__name__}.{member}" in entries for base in kind.__mro__)
    ]
    assert missing == []


def test_every_entry_of_the_api_has_a_docstring(entries):
    generated = re.compile(r"^(See \[its options|It has all the members).*", re.MULTILINE)
    assert [
        name for name, text in entries.items() if not generated.sub("", SIGNATURE.sub("", text)).strip()
    ] == []


def test_every_option_has_a_description():
    assert re.findall(r"^\| (`\w+`) \|.*\|  \|$", reference(), re.MULTILINE) == []


def test_no_section_of_rules_is_empty():
    assert re.findall(r"^(#+ .*)\n\n\n", reference(), re.MULTILINE) == []
