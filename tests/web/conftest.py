"""Starts a real Chromium. A test fails on any error in the console, and on any request to another host."""

import shutil

import pytest
import pyvo
from playwright.sync_api import expect, sync_playwright

from ingest.pipeline import ingest
from tapservice.metadata import Example, Simulation, TableKind
from tests.publishing import publish
from tests.web.browsing import MARKUP, Visitor

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="package")
def browser():
    # Playwright's event loop makes Django refuse queries in this thread, although none of them runs inside it.
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    expect.set_options(timeout=20_000)
    with pytest.MonkeyPatch.context() as patch, sync_playwright() as playwright:
        patch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visitor(browser, service):
    with Visitor(browser, service.url) as visiting:
        yield visiting


@pytest.fixture
def page(visitor):
    return visitor.page


@pytest.fixture(scope="session")
def tap(service):
    return pyvo.dal.TAPService(service.tap)


@pytest.fixture(scope="session")
def hostile(database):
    """A simulation in which every text tries to be markup or a formula."""
    texts = dict.fromkeys(("title", "description", "citation", "doi", "licence", "length_unit"), MARKUP)
    examples = (Example(MARKUP, f"SELECT 1 -- {MARKUP}", MARKUP),)
    simulation = Simulation("hostile", authors=(MARKUP,), box_size=1.0, examples=examples, **texts)
    data = {"id": [2**53 + 1, 2**53, -(2**63)], "mass": [1.0, None, 3.0], MARKUP: [MARKUP, "=1+1", "it's 100% é😀"]}
    described = {MARKUP: {"description": MARKUP, "unit": MARKUP}}
    roles = {"id": "id", "mass": "mass"}
    fields = {"description": MARKUP, "kind": TableKind.HALOES, "roles": roles, "primary_key": ("id",)}
    publish("hostile.t", data, described, simulation, **fields)


@pytest.fixture(scope="session")
def rockstar(database, samples):
    ingest("rockstar.halos", sorted((samples / "rockstar").glob("out_*.list")), replace=True)
    return "rockstar"


@pytest.fixture(scope="session")
def ctrees(database, samples):
    ingest("ctrees.trees", [samples / "consistent-trees/tree_0_0_0.dat"], replace=True)
    return "ctrees"
