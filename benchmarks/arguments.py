"""Which parts of a benchmark the command line asks for."""

import sys
from collections.abc import Collection


def chosen(names: Collection[str], kind: str) -> Collection[str]:
    """The names given, or all if none is."""
    if unknown := set(sys.argv[1:]) - set(names):
        raise SystemExit(f"There is no {kind} {min(unknown)!r}. Choose from: {', '.join(names)}.")
    return sys.argv[1:] or names
