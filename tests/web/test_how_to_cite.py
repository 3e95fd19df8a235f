import json

import requests

from tests.web.browsing import MARKUP


def test_the_bibtex_entry_is_copied_and_the_markup_is_read_whole(page, service, hostile):
    page.goto("/sim/hostile")

    page.get_by_role("button", name="Copy the BibTeX entry").click()
    page.get_by_text("Copied").wait_for()

    assert (
        page.evaluate("navigator.clipboard.readText()") == requests.get(f"{service.url}/sim/hostile/citation.bib").text
    )
    assert json.loads(page.locator("script[type='application/ld+json']").text_content())["name"] == MARKUP
