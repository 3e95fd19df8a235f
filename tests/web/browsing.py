"""Drives one visitor's browser, and provides the checks that hold for every page."""

import re
from pathlib import Path
from urllib.parse import urlencode

import pytest

AXE = Path(__file__).resolve().parents[2] / "frontend/node_modules/axe-core/axe.min.js"
MARKUP = "</script>\"'><img id=injected src=x>"
WIDE = {"width": 1360, "height": 900}
PHONE = {"width": 390, "height": 800}


class Visitor:
    """A browser context with cookies of its own. `options` are Playwright's, such as `color_scheme`."""

    def __init__(self, browser, url, other_urls=(), **options):
        self.context = browser.new_context(
            **{"base_url": url, "viewport": WIDE, "permissions": ["clipboard-read", "clipboard-write"], **options}
        )
        self.context.set_default_timeout(30_000)
        self._problems, self._expected = [], []
        self.context.on("console", lambda message: message.type == "error" and self._problems.append(message.text))
        self.context.on("weberror", lambda failure: self._problems.append(str(failure.error)))
        allowed = "|".join(map(re.escape, (f"{url}/", f"blob:{url}/", "data:", *other_urls)))
        self.context.route(re.compile(f"^(?!{allowed})"), self._refuse)
        self.page = self.context.new_page()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.context.close()
        assert [each for each in self._problems if not any(text in each for text in self._expected)] == []

    def expect_error(self, text):
        """Let the console report something that the test causes, such as "status of 404"."""
        self._expected.append(text)

    def _refuse(self, route):
        self._problems.append(f"a request to {route.request.url}")
        route.abort()


def query_path(adql, **settings):
    return f"/query?{urlencode({'q': adql, **settings})}"


def editor_text(page):
    return "\n".join(page.locator(".cm-line").all_text_contents())


def write(page, adql):
    page.get_by_role("textbox", name="ADQL query").focus()
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(adql)


def grid_rows(page):
    """Return the text of the cells in view."""
    page.locator(".grid tbody tr").first.wait_for()
    return page.eval_on_selector_all(
        ".grid tbody tr", "rows => rows.map(row => [...row.querySelectorAll('td')].map(cell => cell.textContent))"
    )


def assert_shows(page, table):
    """Check that the grid begins with these rows of numbers, to the last bit of each column's type."""
    rows = grid_rows(page)
    assert page.locator(".grid thead th:not(.row-number) span").all_text_contents() == table.colnames
    assert len(rows) >= min(len(table), 10)
    for shown, row in zip(rows, table[: len(rows)], strict=True):
        assert [type(value)(text) for text, value in zip(shown, row, strict=True)] == list(row)


def choose(page, menu, item):
    page.locator("summary", has_text=menu).click()
    page.get_by_role("button", name=item, exact=True).click()


def clipboard(page):
    return page.evaluate("navigator.clipboard.readText()")


def accessibility_faults(page):
    """Return axe-core's serious and critical findings."""
    if not AXE.exists():
        pytest.skip("axe-core is not installed: run `npm ci` in frontend/")
    page.evaluate(AXE.read_text())
    violations = page.evaluate("axe.run({resultTypes: ['violations']}).then(results => results.violations)")
    return [
        (each["id"], [node["html"][:200] for node in each["nodes"][:3]])
        for each in violations
        if each["impact"] in ("serious", "critical")
    ]


def scrolls_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
