import os
import shutil

import pandas as pd
import pytest

import glarp_dask as gd


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not shutil.which("chromium") and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@pytest.fixture
def page(browser):
    page = browser.new_page()
    yield page
    page.close()


@pytest.fixture
def shown(page):
    """The rows that a reader sees in the first table of a part of the page, as text."""

    def table_in(part):
        cells = "table => [...table.rows].filter(row => row.checkVisibility()).map(row => [...row.cells])"
        texts = ".map(row => row.map(cell => cell.textContent))"
        head, *rows = page.locator(f"{part} table").first.evaluate(cells + texts)
        return pd.DataFrame(rows, columns=head)

    return table_in


@pytest.fixture
def opened(page, tmp_path):
    """Opens a result's report, and afterwards checks that it made no error and no request."""
    trouble = []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.url.endswith("/page.html") or trouble.append(request.url))

    def open_report(result):
        gd.write_report(result, tmp_path / "page.html")
        page.goto((tmp_path / "page.html").as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        return page

    yield open_report
    assert trouble == []
