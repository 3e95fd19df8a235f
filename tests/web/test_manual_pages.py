"""Tests the manual as the service shows it."""

import html
import re
from urllib.parse import unquote, urlsplit

import requests

from tapservice.metadata import Catalog
from tapservice.web.manual import USER_CHAPTERS, chapters, render_markdown
from tests.web.browsing import assert_shows, editor_text


def test_an_example_runs_with_one_click(page, tap, demo):
    page.goto("/docs")
    page.get_by_role("link", name="Run this").first.click()
    page.locator(".grid").wait_for()

    assert_shows(page, tap.run_sync(editor_text(page)).to_table())


def test_every_link_and_picture_in_the_manual_leads_somewhere(service):
    pages = {f"/docs/{name}": requests.get(f"{service.url}/docs/{name}").text for name in chapters()}
    targets = {
        (urlsplit(url).path or path, unquote(urlsplit(url).fragment))
        for path, text in pages.items()
        for url in map(html.unescape, re.findall(r'(?:href|src)="((?:/docs/|#)[^"]*)"', text))
    }

    assert set(USER_CHAPTERS) <= set(chapters())
    assert len(targets) > len(pages)
    for path, anchor in targets:
        assert path in pages or requests.get(service.url + path).ok, path
        assert not anchor or f'id="{anchor}"' in pages[path], (path, anchor)


def test_markup_stays_text_and_only_a_query_that_can_run_is_offered():
    text = "<b>x</b> [file](../Makefile)\n\n```sql\nSELECT * FROM absent.t\n```\n\n```sql\nSELECT '<'\n```\n"

    rendered = render_markdown(text, Catalog()).html

    assert "<p>&lt;b&gt;x&lt;/b&gt; file</p>" in rendered
    assert rendered.count("Run this") == 1
