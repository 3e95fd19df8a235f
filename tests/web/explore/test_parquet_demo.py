"""Every example, recipe and page gives the same on a copy of the demo that lies only in Parquet."""

import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import requests
from django.http import QueryDict
from django.test import Client as PageClient

from tapservice import store
from tapservice.adql.writers.examples import examples_for
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.web.explore import queries
from tapservice.web.explore.recipes.views import RECIPES
from tapservice.web.halo_links import halo_key, halo_url
from tests.accounts.people import new_person
from tests.client import infos, rows_of

DEMO, COPY = "miniMDR1", "coldMDR1"
DOCS = Path(__file__).parents[3] / "docs"
MANUAL = {
    f"{page.stem}-{number}": text
    for page in sorted(DOCS.glob("*.md"))
    for number, text in enumerate(re.findall(r"```sql\n(.*?)```", page.read_text(), re.DOTALL), 1)
    if DEMO in text and not re.search("TAP_UPLOAD|mydb|EXPLAIN", text)
}
# Parquet has no index on floats, and only it has files to download.
UNLIKE = re.compile(
    r'data-(csrf|nonce)="\S+"|<span class="badge">indexed</span>|\s*<flag>indexed</flag>'
    r'| · <a href="\S+">Parquet files</a>|"distribution": \[.*?\]'
)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def copied(text):
    return text.replace(DEMO, COPY)


@pytest.fixture(scope="module")
def cold(demo):
    """Publish the copy, and give its stored tables."""
    catalog = catalog_for(OPERATOR)
    simulation = catalog.simulation(DEMO)
    examples = tuple(replace(each, query=copied(each.query)) for each in simulation.examples)
    with store.Staging() as staging:
        staged = []
        for table in (each for each in catalog.tables_of(DEMO) if not each.is_view):
            draft = store.Draft(replace(table, schema=COPY), store.read_rows(table).batches, storage="parquet")
            staged.append(replace(staging.load(draft), snapshots=table.snapshots))
        tables = staging.publish(replace(simulation, name=COPY, examples=examples), staged)
    yield tables
    store.drop(COPY)


@pytest.fixture
def agree(query, cold):
    """Check that a query on the demo gives the same rows on its copy."""

    def ordered(table):
        keys = sorted(
            (each for each in table.schema if not pa.types.is_list(each.type)),
            key=lambda each: "float" in str(each.type) or "double" in str(each.type),
        )
        return table.sort_by([(each.name, "ascending") for each in keys])

    def check(text):
        ours, theirs = ordered(query(copied(text))), ordered(query(text, engine="postgres"))
        assert ours.schema == theirs.schema, text
        if "RAND" in text:
            return
        assert ours.num_rows == theirs.num_rows, text
        if re.search(r"\b(TOP|LIMIT)\b", text) and "ORDER BY" not in text:
            return
        for a, b in zip(ours.columns, theirs.columns, strict=True):
            if pa.types.is_floating(a.type):
                np.testing.assert_allclose(a.to_numpy(), b.to_numpy(), rtol=1e-6, atol=1e-9, err_msg=text)
            else:
                assert a == b, text

    return check


def assert_alike(ours, theirs):
    """The texts are equal but for the simulation's name, and the last digits of floats."""
    ours, theirs = (UNLIKE.sub("", copied(each)) for each in (ours, theirs))
    assert NUMBER.sub("#", ours).split(",") == NUMBER.sub("#", theirs).split(",")
    np.testing.assert_allclose(
        *(np.array(NUMBER.findall(each), float) for each in (ours, theirs)), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("name", MANUAL)
def test_the_manuals_queries_agree(agree, name):
    agree(MANUAL[name])


def test_the_examples_are_offered_and_agree(agree, service):
    catalog = catalog_for(OPERATOR)
    examples = examples_for(catalog, catalog.simulation(DEMO))
    pages = range(1, 2 + len(catalog.simulation_names()) // 20)
    offered = html.unescape("".join(requests.get(f"{service.tap}/examples?page={page}").text for page in pages))

    assert len(examples) > 10
    for example in examples:
        assert copied(example.query) in offered
        agree(example.query)


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.slug)
def test_each_recipe_writes_the_same_queries_and_they_agree(agree, recipe):
    offered = recipe.tables_for(catalog_for(OPERATOR))

    ours, theirs = (recipe(offered, QueryDict(f"sim={name}")).plot().curves for name in (COPY, DEMO))

    assert [each.query for each in ours] == [copied(each.query) for each in theirs] != []
    for curve in theirs:
        agree(curve.query)


def without_ties(maps):
    """Keep only the masses of the circles, since haloes of equal mass come in any order."""
    for figure in maps if isinstance(maps, list) else [maps]:
        figure["series"] = [[tip.splitlines()[1] for tip in each["tips"]] for each in figure["series"]]
    return str(maps)


def largest_haloes(query, tables):
    for table in (each for each in tables if halo_key(each) and each.row_count):
        order = f"{table.roles['mass']} DESC, {halo_key(table).id}"
        [row] = query(f"SELECT TOP 1 * FROM {table.qualified_name} ORDER BY {order}").to_pylist()
        yield halo_url(table, row)


def test_the_pages_and_vosi_are_the_same(service, query, cold):
    haloes = list(largest_haloes(query, cold))
    paths = [f"/sim/{COPY}", f"/maps/{COPY}/slice", f"/maps/{COPY}/slice?width=0.2&x=0.01", *haloes]
    paths += [f"{each}/projections" for each in haloes[:3]]
    paths += [each for table in cold for each in (f"/sim/{COPY}/{table.name}", f"/tap/tables/{table.qualified_name}")]

    assert len(haloes) > 5
    for path in paths:
        ours, theirs = (requests.get(service.url + each) for each in (path, path.replace(COPY, DEMO)))
        assert (ours.status_code, theirs.status_code) == (200, 200), (path, ours.text)
        assert_alike(
            *(
                each.text if "json" not in each.headers["Content-Type"] else without_ties(each.json())
                for each in (ours, theirs)
            )
        )
    assert requests.get(f"{service.url}/maps/{COPY}/thumbnail.png").content.startswith(b"\x89PNG")


def test_rows_can_be_saved_and_joined_to_uploads_and_users_tables(service, cold):
    client = new_person(service).client
    joined = (
        "SELECT g.fofId, COUNT(*) FROM {} g JOIN {}.particles85 p "
        "ON sim_in_sphere(p.x, p.y, p.z, g.x, g.y, g.z, 2) = 1 GROUP BY g.fofId ORDER BY g.fofId"
    )
    job = client.run(f"SELECT TOP 20 * INTO mydb.groups FROM {COPY}.FOF WHERE snapnum = 85 ORDER BY mass DESC")
    upload = {"UPLOAD": "u,param:u", "files": {"u": client.sync("SELECT * FROM mydb.groups").content}}

    expected = rows_of(client.sync(joined.format("mydb.groups", DEMO), ENGINE="postgres"))

    assert infos(client.result(job).content, "engine") == [("duckdb", "")]
    assert len(expected) == 20
    assert rows_of(client.sync(joined.format("mydb.groups", COPY))) == expected
    assert rows_of(client.sync(joined.format("TAP_UPLOAD.u", COPY), **upload)) == expected


def test_pages_open_without_long_scans(query, cold, monkeypatch):
    """With so low a limit, the demo's tables stand for far larger ones."""
    [path] = largest_haloes(query, [table for table in cold if table.name == "BDMV"])
    haloes, pages = next(table for table in cold if table.name == "BDMV"), PageClient()
    whole = pages.get(path).content.decode()
    monkeypatch.setattr(queries, "MOST_SCANNED_ROWS", haloes.row_count)

    reduced = pages.get(path)

    assert "Density profile" in whole
    assert reduced.status_code == 200
    assert "Density profile" not in reduced.content.decode()
    monkeypatch.setattr(queries, "MOST_SCANNED_ROWS", 0)
    assert f"would have to read much of {COPY}.BDMV" in pages.get(path).content.decode()
    assert [pages.get(each).status_code for each in (f"/sim/{COPY}", "/", f"/recipes/concentrations?sim={COPY}")] == [
        200
    ] * 3
