"""Checks that the manual covers every command and setting, and that its links and example work."""

import re
from pathlib import Path

import pytest
from django.core.management import get_commands, load_command_class

from tapservice.config import Config

ROOT = Path(__file__).resolve().parents[1]
PAGES = {file: file.read_text() for file in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = {name: app for name, app in get_commands().items() if app.startswith(("tapservice", "ingest"))}


@pytest.mark.parametrize("name", sorted(COMMANDS))
def test_each_command_has_an_entry(name):
    assert load_command_class(COMMANDS[name], name).help
    assert f"| `{name}" in PAGES[ROOT / "docs/commands.md"]


def test_the_settings_page_lists_exactly_the_settings():
    listed = re.findall(r"^\| `(\w+)` \|", PAGES[ROOT / "docs/settings.md"], re.MULTILINE)

    assert sorted(listed) == sorted(Config.model_fields)


def test_the_readme_lists_every_page():
    assert [
        file.name for file in PAGES if file.parent != ROOT and f"(docs/{file.name})" not in PAGES[ROOT / "README.md"]
    ] == []


def test_links_between_pages_lead_somewhere():
    def anchors(text):
        return {
            re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-")
            for each in re.findall(r"^#+ (.*)", text, re.MULTILINE)
        }

    for file, text in PAGES.items():
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = (file.parent / path).resolve() if path else file
            assert target.exists(), (file.name, path)
            assert not anchor or anchor in anchors(PAGES[target]), (file.name, path, anchor)


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py|\.md|\.toml))`", PAGES[ROOT / "docs/architecture.md"])

    assert len(paths) > 50
    assert [each for each in paths if not (ROOT / each).exists() and not (ROOT / "tapservice" / each).exists()] == []


def test_the_pyvo_example_runs(service, demo):
    [code] = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/clients.md"], re.DOTALL)
    names = {}

    exec(code.replace("http://127.0.0.1:8000", service.url), names)

    assert sorted(names["neighbours"]["fofId"]) == sorted(names["groups"]["fofId"])
