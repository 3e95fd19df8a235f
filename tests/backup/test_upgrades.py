import pytest

from tapservice import __version__
from tapservice.errors import CosmotapError
from tapservice.management.setup import prepare
from tests.backup.frozen import HOMES, expected_of, thawed
from tests.running import Service
from tests.store.support import sql

STAMP = "SELECT stamp FROM catalog_servicestate"


@pytest.mark.parametrize("commit", sorted(each.name for each in HOMES.iterdir()))
def test_a_home_made_by_an_earlier_commit_migrates_by_itself_and_is_whole(commit, tmp_path):
    with thawed(HOMES / commit, tmp_path), Service(home=tmp_path, web_processes=1) as service:
        for each in expected_of(HOMES / commit):
            each.check(service)


@pytest.mark.parametrize(
    ("version", "migration", "sign"),
    [
        (__version__, "9999_later", r"it has the migration jobs\.9999_later"),
        ("10.0.0", None, r"its version is 10\.0\.0"),
    ],
)
def test_a_home_written_by_a_newer_version_is_refused_and_left_alone(database, version, migration, sign):
    [(stamp,)] = sql(STAMP)
    if migration:
        sql("INSERT INTO django_migrations (app, name, applied) VALUES ('jobs', %s, now())", migration)
    sql("UPDATE catalog_servicestate SET stamp = %s", f"{version} other")
    try:
        with pytest.raises(CosmotapError, match=f"newer cosmotap: {sign}"):
            prepare.__wrapped__()
        assert sql(STAMP) == [(f"{version} other",)]
        assert stamp.startswith(f"{__version__} "), "or an older version would not refuse ours"
    finally:
        sql("DELETE FROM django_migrations WHERE name = '9999_later'")
        sql("UPDATE catalog_servicestate SET stamp = %s", stamp)
