"""One visitor's browser, and checks that hold for every page."""

import re
from pathlib import Path
from urllib.parse import urlencode

import pytest

AXE = Path(__file__).resolve().parents[2] / "frontend/node_modules/axe-core/axe.min.js"
WIDE = {"width": 1360, "height": 900}
PHONE = {"width": 390, "height": 800}


class Visitor:
    """A browser context with cookies of its own. `options` are Playwright's, such as `color_scheme`."""

    def __init__(self, browser, url, **options):
        self.context = browser.new_context(
            **{"base_url": url, "viewport": WIDE, "permissions": ["clipboard-read", "clipboard-write"], **options}
        )
        self.context.set_default_timeout(30_000)
        self._problems, self._expected = [], []
        self.context.on("console", lambda message: message.type == "error" and self._problems.append(message.text))
        self.context.on("weberror", lambda failure: self._problems.append(str(failure.error)))
        self.context.route(re.compile(rf"^(?!(blob:)?{re.escape(url)}/|data:)"), self._refuse)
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
