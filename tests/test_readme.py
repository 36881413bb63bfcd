"""The README's first example prints what the README shows."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NUMBER = re.compile(r"\d+(?:\.\d+)?")


@pytest.mark.slow
def test_the_first_example_gives_the_output_shown(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLARP_CATALOG", str(ROOT / "data_catalog.yaml"))
    session = re.search(r"^```console\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    for example in session[1].split("$ glarp ")[1:]:
        command, _, shown = example.partition("\n")
        status, printed, error = glarp(*shlex.split(command))
        assert status == 0, error
        assert Path(command.split()[-1]).exists()
        # Another processor may round a last digit the other way.
        assert words(printed) == words(shown)
        assert numbers(printed) == pytest.approx(numbers(shown), abs=1)


def words(text):
    """In any order, since two models of nearly equal weight may change places."""
    return sorted(re.findall(r"[A-Za-z]+", text))


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]
