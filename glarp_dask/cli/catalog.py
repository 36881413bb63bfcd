"""`glarp catalog list`, `show` and `check`."""

from pathlib import Path

import click
import pandas as pd

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import describe_bytes
from glarp_dask._core.yaml_file import choices, file_options
from glarp_dask.cli.shared import show_table
from glarp_dask.data.catalog.entries import FILE_NAME, CatalogEntry, find_catalog, load_catalog
from glarp_dask.data.catalog.files import checksum, label_values, matching, members
from glarp_dask.data.read import read
from glarp_dask.data.readers.inputs import format_of
from glarp_dask.data.readers.options import ReadOptions

_catalog_flag = click.option(
    "--catalog", metavar="FILE", help=f"Default: the file in GLARP_CATALOG, or else the nearest {FILE_NAME}."
)


@click.group("catalog")
def command() -> None:
    """List, show and check the named data sets. A name works wherever a path does."""


@command.command("list")
@_catalog_flag
def list_entries(catalog: str | None) -> None:
    """Name every data set."""
    rows = [
        (entry.name, "(template) " * entry.about.template + entry.about.description)
        for entry in _entries(catalog)
    ]
    show_table(pd.DataFrame(rows, columns=["name", "description"]))


@command.command()
@click.argument("name")
@_catalog_flag
def show(name: str, catalog: str | None) -> None:
    """Give a data set's entry, and the files and labels that it finds."""
    (entry,) = _entries(catalog, name)
    facts = {key: value for key, value in entry.about if value}
    for key in facts.keys() & {"read", "where"}:
        facts[key] = ", ".join(f"{option}={value}" for option, value in facts[key].items())
    try:
        files = entry.files()
        size = sum(about["size"] or 0 for file in files for about in members(file.path).values())
        facts["files"] = f"{len(files):,} of {describe_bytes(size)}: {name_some((f.path for f in files), 2)}"
        facts |= {f"{{{label}}}": name_some(values) for label, values in label_values(files).items()}
    except InputError as error:
        facts["files"] = str(error)
    width = max(map(len, facts))
    click.echo("\n".join([name, *(f"  {key:<{width}}  {value}" for key, value in facts.items())]))


@command.command()
@click.argument("names", nargs=-1)
@click.option(
    "--read", "reading", is_flag=True, help="Also read the data; of labelled files, each by itself."
)
@click.option("--checksums", is_flag=True, help="Also give each checksum, to write into the catalog.")
@_catalog_flag
def check(names: tuple[str, ...], reading: bool, checksums: bool, catalog: str | None) -> int:
    """Check that the files are there and match their checksums. The exit status is 2 if any do not."""
    status = 0
    for entry in _entries(catalog, *names):
        try:
            passed_over = entry.about.template and not names
            verdict = "a template, not checked" if passed_over else _checked(entry, reading, checksums)
        except InputError as error:
            verdict, status = f"FAILED. {error}", 2
        click.echo(f"{entry.name}: {verdict}")
    return status


def _checked(entry: CatalogEntry, reading: bool, checksums: bool) -> str:
    files = entry.files()
    for file in files:
        members(file.path)
        format_of(file.path)
    for name, patterns in file_options(ReadOptions, entry.options(files)).items():
        with entry.section.section("read").at(name):
            for pattern in patterns:
                matching(pattern, entry.section.folder)
    for group in ([[file] for file in files] if files[0].labels else [files]) if reading else ():
        read([file.path for file in group], **entry.options(group))
    verdict = f"ok, {len(files):,} file{'s' * (len(files) > 1)}" + ", checksum matches" * bool(
        entry.about.checksum
    )
    return f"{verdict}, {checksum(file.path for file in files)}" if checksums else verdict


def _entries(catalog: str | None, *names: str) -> list[CatalogEntry]:
    if not (file := catalog or find_catalog(Path())):
        raise InputError(f"There is no {FILE_NAME} in this folder or above it. Name one with --catalog.")
    entries = load_catalog(file)
    for name in set(names) - set(entries):
        raise InputError(f"{file} has no data set {name!r}. {choices(name, entries)}")
    return [entries[name] for name in names or entries]
