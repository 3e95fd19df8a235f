"""pybtex reads the entries, and a small decoder of LaTeX recovers their text."""

import random
import re
from datetime import UTC, date, datetime

import pytest
from pybtex.database import parse_string

from tapservice.formats.bibtex import entry, simulation_entry
from tapservice.metadata import Release, Simulation
from tapservice.metadata.credits import Author

COMMANDS = {
    "braceleft": "{",
    "braceright": "}",
    "backslash": "\\",
    "asciitilde": "~",
    "asciicircum": "^",
    "less": "<",
    "greater": ">",
    "bar": "|",
    "asciigrave": "`",
}
PIECES = [*'{}\\%&_~^$#@"<>|`,=-\n\t é', " and ", " AND ", "others", "\\input{x}", "@misc{x,", "},\n", "A. ", "word"]


def only_entry(text):
    (found,) = parse_string(text, "bibtex").entries.values()
    return found


def typeset(latex):
    def token(match):
        assert not match[3], f"LaTeX would act on {match[3]} in {latex}"
        return COMMANDS[match[1]] if match[1] else match[2] or ""

    return re.sub(r"\\text([a-z]+)\{\}|\\([%&_$#])|[{}]|([\\%&_$#~^])", token, latex)


def test_any_text_stays_text():
    chance = random.Random(3)
    for _ in range(400):
        text = "".join(chance.choices(PIECES, k=chance.randint(1, 8))) + "x"
        authors = [text, Author(text, "0000-0002-1825-0097"), "Author, Test"]
        found = only_entry(entry("misc", text, {"author": authors, "title": text, "note": text, "url": text}))

        assert set(found.fields) == {"title", "note", "url"}
        assert typeset(found.fields["title"]) == typeset(found.fields["note"]) == " ".join(text.split())
        assert len(found.persons["author"]) == 3


@pytest.mark.parametrize(
    ("author", "first", "last"),
    [
        ("Author, Test", ["Test"], ["Author"]),
        ("T. Author", ["T."], ["Author"]),
        (Author("Test Author", "0000-0002-1825-0097"), ["Test"], ["Author"]),
        ("Dark Sky", [], ["{Dark Sky}"]),
        ("Test Institute, Test Town", [], ["{Test Institute, Test Town}"]),
        ("Stars and Gas, Test Town", [], ["{Stars and Gas, Test Town}"]),
        ("others", [], ["{others}"]),
    ],
)
def test_only_the_names_of_people_are_split(author, first, last):
    (person,) = only_entry(entry("misc", "key", {"author": [author]})).persons["author"]

    assert (person.first_names, person.last_names) == (first, last)


def test_urls_and_dois_are_not_escaped():
    fields = {"url": "https://example.org/~a/b_c?d=%20&e#f", "doi": "10.1234/a_b<c>--1"}

    assert dict(only_entry(entry("misc", "key", fields)).fields) == fields


def test_a_release_is_cited_by_its_own_year_and_its_simulations_doi():
    release = Release("run", "DR1", datetime(2031, 5, 1, tzinfo=UTC), simulation_doi="doi:10.1234/run")
    simulation = Simulation("run_DR1", title="A Run", published=date(2020, 1, 1), synthetic=True, release=release)

    assert dict(only_entry(simulation_entry(simulation, "https://example.org/sim/run_DR1", "")).fields) == {
        "title": "{A Run, release DR1}",
        "year": "2031",
        "version": "DR1",
        "doi": "10.1234/run",
        "url": "https://example.org/sim/run_DR1",
        "note": "Synthetic data",
    }
