from pathlib import Path

from docs.make_reference import reference


def test_the_reference_page_is_current():
    page = Path(__file__).parent.parent / "docs/reference.md"
    assert page.read_text() == reference(), "run: python -m docs.make_reference"
