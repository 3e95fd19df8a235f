import re
from urllib.parse import urlsplit

import pytest
import requests
from lxml import etree

from tapservice import store
from tapservice.errors import NotFoundError
from tapservice.vo.credits.crawlers import sitemap_page
from tests.publishing import publish

SITEMAP = "{http://www.sitemaps.org/schemas/sitemap/0.9}"


def locations(xml, root_tag):
    root = etree.fromstring(xml)
    assert root.tag == SITEMAP + root_tag
    return [each.text for each in root.iter(f"{SITEMAP}loc")]


def test_robots_may_read_the_pages_of_the_sitemap_and_run_no_query(archive):
    publish("crawled.t", {"id": [1]})
    for label in ("kept", "gone"):
        store.release("crawled", label)
    store.withdraw("crawled_gone", "A mistake.")
    robots = requests.get(f"{archive}/robots.txt").text.partition("User-agent: *")[2]
    rules = [re.escape(each).replace(r"\*", ".*") for each in re.findall(r"^Disallow: (.+)", robots, re.MULTILINE)]

    def is_closed(url):
        return any(re.match(rule, urlsplit(url)._replace(scheme="", netloc="").geturl()) for rule in rules)

    urls = locations(requests.get(re.search(r"^Sitemap: (.+)", robots, re.MULTILINE)[1]).content, "urlset")

    assert [each for each in urls if "crawled" in each] == [f"{archive}/sim/crawled", f"{archive}/sim/crawled_kept"]
    assert not any(map(is_closed, [*urls, f"{archive}/sim/crawled/t", f"{archive}/sim/crawled/datacite.xml"]))
    for path in ("tap/sync?QUERY=x", "sim/crawled/t/1", "files/crawled/t/", "maps/crawled/slice", "?search=x"):
        assert is_closed(f"{archive}/{path}"), path


def test_too_many_urls_for_one_sitemap_are_shared_among_pages():
    urls = [f"https://example.org/sim/run{number}" for number in range(50_001)]

    pages = locations(str(sitemap_page(urls, "sitemap.xml", None)), "sitemapindex")
    listed = [locations(str(sitemap_page(urls, "", each.partition("?page=")[2])), "urlset") for each in pages]

    assert [url for each in listed for url in each] == urls
    assert max(map(len, listed)) <= 50_000
    with pytest.raises(NotFoundError, match="no such page"):
        sitemap_page(urls, "", str(len(pages) + 1))
