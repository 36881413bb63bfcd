"""The examples in the documentation run."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)  # noqa: S102
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("glarp "):
                status, _, error = glarp(*shlex.split(re.split(r" [|>] ", line)[0], comments=True)[1:])
                assert status == 0, f"{line}\n{error}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", EXAMPLE.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_guides_stay_short():
    for_looking_up = {"reference.md", "api.md", "accuracy.md", "speed.md"}
    guides = [page for page in PAGES if page.name not in for_looking_up]
    words = sum(len(page.read_bytes().split()) for page in guides)  # as `wc -w` counts them
    assert words < 16_000, "Move fine print to docstrings, and measured figures to accuracy.md or speed.md."
