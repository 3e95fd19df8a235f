import random
import re
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from ingest.excerpt.pipeline import make_excerpt
from ingest.publication.description import read_description
from ingest.publication.drafting import draft_description
from ingest.publication.publishing import publish
from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.access import utc_today
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.metadata.credits import checked_orcid
from tapservice.metadata.licences import spdx_id
from tests import publishing
from tests.ingest.loading import new_simulation, published, write_text

# ORCID's own documentation has these as examples.
ORCID, ORCID_WITH_X = "0000-0002-1825-0097", "0000-0002-1694-233X"
CREDITS = f"""
authors = ["A Team", {{ name = "Author, Test", orcid = "https://orcid.org/{ORCID}" }}]
licence = "CC BY 4.0"
doi = "https://doi.org/10.5072/run"
subjects = ["Cosmology", " ", "Cosmology"]
created = 2020-01-02
published = 2021-03-04
"""
STATED = {
    "authors": ("A Team", "Author, Test"),
    "orcids": (("Author, Test", ORCID),),
    "licence": "CC BY 4.0",
    "licence_uri": "https://creativecommons.org/licenses/by/4.0/",
    "doi": "10.5072/run",
    "subjects": ("Cosmology",),
    "created": date(2020, 1, 2),
    "published": date(2021, 3, 4),
}
NONE_STATED = {key: getattr(Simulation(""), key) for key in STATED}


@pytest.fixture
def name():
    return new_simulation()


@pytest.fixture
def toml(tmp_path, name):
    return lambda *lines, name=name: write_text(tmp_path / "run.toml", f'name = "{name}"', *lines)


@pytest.fixture
def loaded(database, name):
    data = {"id": np.arange(9)} | {axis: np.arange(9.0) for axis in "xyz"}
    layout = {"roles": {each: each for each in data}, "box_size": 10.0, "curve": "libhilbert"}
    return publishing.publish(f"{name}.t", data, simulation=Simulation(name, box_size=10.0, hubble=0.7), **layout)


def credits(name):
    return {key: getattr(registry.get_simulation(name), key) for key in STATED}


@pytest.mark.parametrize("tables", ["", 'tables.more.files = "more.csv"'], ids=["no tables", "beside other tables"])
def test_credits_are_added_and_removed_without_a_load(loaded, toml, name, tmp_path, tables):
    write_text(tmp_path / "more.csv", "id,n", "1,2")

    rehearsed = "".join(publish(toml(CREDITS, tables), dry_run=True)), credits(name)
    added = "".join(publish(toml(CREDITS, tables))), credits(name)
    removed = "".join(publish(toml('authors = "Another Team"', tables))), credits(name)

    assert (rehearsed[1], added[1]) == (NONE_STATED, STATED)
    assert removed[1] == NONE_STATED | {"authors": ("Another Team",)}
    assert all("adds authors, licence, licence_uri, doi, subjects" in each[0] for each in (rehearsed, added))
    assert re.search("changes authors; removes licence, .*published, ORCID iDs", removed[0])
    assert published(f"{name}.t") == loaded
    assert (registry.get_simulation(name).hubble, registry.get_simulation(name).box_size) == (0.7, 10)


def test_a_file_without_tables_changes_only_a_live_simulation_that_it_fits(loaded, toml, name):
    store.release(name, "v1")

    with pytest.raises(InputError, match=r"has no tables, and no simulation never_loaded is loaded"):
        list(publish(toml(CREDITS, name="never_loaded")))
    with pytest.raises(InputError, match="is a release, which never changes"):
        list(publish(toml(CREDITS, name=f"{name}_v1")))
    with pytest.raises(InputError, match=r"box_size: the box is 20, not 10 as in the tables"):
        list(publish(toml(CREDITS, "box_size = 20")))
    assert credits(name) == credits(f"{name}_v1") == NONE_STATED


def test_a_file_without_tables_changes_synthetic_only_if_it_states_it(loaded, toml, name):
    for line, expected in ("synthetic = true", True), ("", True), ("synthetic = false", False):
        list(publish(toml(line)))
        assert registry.get_simulation(name).synthetic == expected


def test_an_excerpt_has_the_credits_but_its_own_doi_and_dates(loaded, toml, name):
    list(publish(toml(CREDITS)))
    record = registry.simulation_record(name)
    record.spec["loaded"] = "2001-01-01"
    record.save()
    today = utc_today()

    make_excerpt(name, f"{name}_part", [0, 0, 0, 5, 5, 5])
    excerpt = registry.get_simulation(f"{name}_part")
    assert credits(excerpt.name) == STATED | {"doi": "", "published": None}
    assert excerpt.loaded >= today

    list(publish(toml(CREDITS, name=excerpt.name)))
    assert registry.get_simulation(excerpt.name) == replace(excerpt, **STATED)


def test_the_credits_that_init_drafts_need_only_be_uncommented(tmp_path):
    write_text(tmp_path / "halos.csv", "id,n", "1,2")
    draft, _ = draft_description(tmp_path)

    text, count = re.subn(rf"^# (?=({'|'.join(STATED)}) =)", "", draft, flags=re.MULTILINE)

    assert count == len(STATED) - 1  # the ORCID iDs are among the authors
    assert read_description(write_text(tmp_path / "run.toml", text)).simulation().created


@pytest.mark.parametrize(
    "given", ["10.5072/a<b", " doi:10.5072/a<b", "DOI: 10.5072/a<b", "http://dx.doi.org/10.5072/a%3Cb"]
)
def test_a_doi_may_be_written_in_the_usual_ways(toml, given):
    assert read_description(toml(f'doi = "{given}"')).simulation().doi == "10.5072/a<b"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('doi = "zenodo.123"', r"doi: 'zenodo.123' is not a DOI. Write it like 10\."),
        ("doi = 10.5072", r"doi: .*but it is 10.5072. Write a text in quotes"),
        ('created = "2020-01-02"', r"created: .*Write a whole date without quotes"),
        ("published = 2020", r"published: .*like 2030-01-31"),
        ("published = 2020-01-02T03:04:05", r"published: .*it is 2020-01-02T03:04:05. Write a whole date"),
        ("created = 2021-01-01\npublished = 2020-01-01", r"created \(2021-01-01\) is later"),
        ("subjects = 5", r"subjects: .*Write a list"),
        ("authors = [5]", r"authors\[1\]: 5 is not an author. Write"),
        ('authors = ["A", { name = "B", orcid = "0000-0002-1825-0098" }]', r"authors\[2\].orcid: .*check digit"),
        ('authors = { name = "B", orcid = "1825" }', r"authors\[1\].orcid: '1825' is not an ORCID iD. Write"),
        (f'authors = [{{ orcid = "{ORCID}" }}]', r"authors\[1\].name: this key is needed"),
        (f'authors = [{{ name = "", orcid = "{ORCID}" }}]', r"authors\[1\]: .*has an empty name"),
        ('authors = [{ name = "B", orchid = "" }]', r"authors\[1\]: there is no key 'orchid'. Did you mean orcid"),
        (f'authors = ["B", {{ name = "B", orcid = "{ORCID}" }}]', "two people called 'B'"),
        (f'authors = [{{ name = "A", orcid = "{ORCID}" }}, {{ name = "B", orcid = "{ORCID}" }}]', "the same ORCID"),
        ('licence_uri = "javascript:alert(1)"', r"licence_uri: .*is not a web address"),
        ('licence = "CC0"\nlicence_uri = "https://creativecommons.org/licenses/by/4.0"', "that of CC-BY-4.0"),
        ('access = "team"', r"access applies to the tables of this file.*`cosmotap access \w+ team`"),
    ],
)
def test_a_wrong_value_gets_its_place_and_a_remedy(toml, line, message):
    with pytest.raises(InputError, match=rf"run\.toml.*{message}"):
        read_description(toml(line))


def test_any_one_mistyped_digit_of_an_orcid_is_noticed():
    chance = random.Random(1)
    for orcid in (ORCID, ORCID_WITH_X):
        assert checked_orcid(orcid.lower().replace("-", "")) == orcid
        for place in (index for index, sign in enumerate(orcid) if sign != "-"):
            wrong = chance.choice("0123456789".replace(orcid[place], ""))
            with pytest.raises(InputError, match="check digit"):
                checked_orcid(orcid[:place] + wrong + orcid[place + 1 :])


@pytest.mark.parametrize(
    ("text", "spdx"),
    [
        ("cc-by 4.0", "CC-BY-4.0"),
        ("Creative Commons Attribution 4.0 International License", "CC-BY-4.0"),
        ("Creative Commons Attribution-NonCommercial-ShareAlike 3.0 Unported", "CC-BY-NC-SA-3.0"),
        ("https://creativecommons.org/licenses/by-sa/4.0/legalcode", "CC-BY-SA-4.0"),
        ("CC0", "CC0-1.0"),
        ("Creative Commons Zero v1.0 Universal", "CC0-1.0"),
        ("Apache License, Version 2.0", "Apache-2.0"),
        ("CC BY", ""),
        ("CC BY 4.0, except for the particles", ""),
        ("MIT-0", ""),
    ],
)
def test_a_licence_is_recognised_only_if_there_is_no_doubt(text, spdx):
    assert spdx_id(text) == spdx
