"""Every format's output folder through `init` and `publish`, and its pages. Formats join in `cases/`."""

import html
import json
import re

import pytest

from ingest.publication.drafting import draft_description
from ingest.publication.publishing import publish
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tests.ingest.loading import page
from tests.ingest.readers.cases import listed

FOLDERS = listed("FOLDERS")


def keys_between(tables):
    return {
        f"{table.name}.{key.columns[-1]} -> {key.target_table}"
        for table in tables.values()
        for key in table.foreign_keys
        if key.target_table in tables.keys() - {table.name}
    }


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_is_published_without_edits_and_has_a_halo_page_and_a_mass_function(folder, cases, tmp_path, query):
    name, path = f"folder{FOLDERS.index(folder)}", cases / folder.name
    if folder.write:
        (path := tmp_path / "run").mkdir()
        folder.write(path)
    description = tmp_path / "run.toml"
    description.write_text(re.sub(r'(?m)^name = ".*"', f'name = "{name}"', draft_description(path)[0], count=1))
    list(publish(description))

    tables = {
        each.name: each for each in catalog_for(OPERATOR).tables_of(name) if each.stored_rows and not each.is_view
    }
    assert {each.name: each.row_count for each in tables.values()} == folder.tables
    assert keys_between(tables) == folder.keys

    haloes = tables[folder.haloes]
    assert ("no pages of their own" in page(f"/sim/{name}/{haloes.name}")) == folder.no_halo_page
    if not folder.no_halo_page:
        mass = haloes.roles["mass"]
        [row] = query(
            f'SELECT TOP 1 * FROM {haloes.qualified_name} WHERE "{mass}" > 0 ORDER BY "{mass}" DESC'
        ).to_pylist()
        snapshot = f"?snapnum={row[haloes.roles['snapshot']]}" if "snapshot" in haloes.roles else ""
        assert mass in page(f"/sim/{name}/{haloes.name}/{row[haloes.roles['id']]}{snapshot}")

    text = page(f"/recipes/mass-function?sim={name}")
    if folder.no_mass_function:
        assert folder.no_mass_function in " ".join(html.unescape(re.sub(r"<[^>]*>", "", text)).split())
    else:
        curve = json.loads(re.search(r'<script id="recipe-plot"[^>]*>(.*?)</script>', text)[1])["curves"][0]["query"]
        assert f"{name}." in curve
        assert max(query(curve)["phi"].to_pylist()) > 0
