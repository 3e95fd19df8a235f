"""What the releases offered. These files only grow: a change that fails one of their tests breaks somebody's work."""

import json
import shutil
from contextlib import contextmanager

import pytest

from tests.backup.frozen import thawed
from tests.release.archive import FROZEN, Archive
from tests.running import Service, run_cosmotap


@contextmanager
def restored(frozen, home):
    run_cosmotap("restore", frozen / "backup.zip", home=home)
    yield


@contextmanager
def upgraded(frozen, home):
    shutil.copy(frozen / "cosmotap.toml", home)
    with thawed(frozen, home):
        yield


@pytest.fixture(
    scope="module",
    params=[(release, way) for release in sorted(FROZEN.iterdir()) for way in (upgraded, restored)],
    ids=lambda param: f"{param[0].name}-{param[1].__name__}",
)
def archive(request, tmp_path_factory):
    """A release's archive served by today's code: from the home that it left, and from its backup."""
    (frozen, way), home = request.param, tmp_path_factory.mktemp("release")
    with way(frozen, home), Service(home=home, web_processes=1) as service:
        shutil.copytree(frozen / "sources", home / "sources")
        yield Archive(home, service, json.loads((frozen / "facts.json").read_text()))
