"""Homes made by earlier commits open whole at this one. Add each release's commit to MAKERS."""

import subprocess
import sys
from pathlib import Path

import pytest

from tapservice.catalog.setup import prepare
from tapservice.errors import CosmotapError
from tests.backup.household import Holdings
from tests.running import Service
from tests.store.support import sql

ROOT = Path(__file__).parents[2]
# What each commit's home is given: the first had no accounts yet.
MAKERS = {"93aa9434d8b07e61e0b0425424a0909e4341f55a": [Holdings]}


def check_out(commit, folder):
    done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip(f"the commit {commit} is not in this checkout")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x"], input=done.stdout, cwd=folder, check=True)


@pytest.mark.parametrize("commit", MAKERS)
def test_a_home_made_by_an_earlier_commit_migrates_by_itself_and_is_whole(commit, tmp_path):
    code, home = tmp_path / "code", tmp_path / "home"
    check_out(commit, code)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(code)
        patch.setenv("PYTHONPATH", str(code))
        origin = subprocess.check_output([sys.executable, "-c", "import tapservice; print(tapservice.__file__)"])
        assert origin.decode().startswith(str(code))
        with Service(home=home, web_processes=1) as old:
            made = [kind.make(old, home) for kind in MAKERS[commit]]

    with Service(home=home, web_processes=1) as new:
        for each in made:
            each.check(new)


def test_a_home_written_by_a_newer_version_is_refused_and_left_alone(database):
    [(stamp,)] = sql("SELECT stamp FROM catalog_servicestate")
    sql("INSERT INTO django_migrations (app, name, applied) VALUES ('jobs', '9999_later', now())")
    sql("UPDATE catalog_servicestate SET stamp = 'later'")
    try:
        with pytest.raises(CosmotapError, match=r"newer cosmotap: it has the migration jobs\.9999_later"):
            prepare.__wrapped__()
        assert sql("SELECT stamp FROM catalog_servicestate") == [("later",)]
    finally:
        sql(
            "DELETE FROM django_migrations WHERE name = '9999_later'; UPDATE catalog_servicestate SET stamp = %s", stamp
        )
