import pytest

from ingest.pipeline import ingest
from ingest.publication.publishing import publish
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.execution import run_query
from tests.ingest.loading import new_simulation, write_csv, write_text


@pytest.fixture
def run():
    return new_simulation()


@pytest.fixture
def load_columns(database, tmp_path, run):
    """Ingest synthetic columns as the file TABLE.csv."""
    return lambda columns, table="halos", **options: ingest(
        f"{run}.{table}", [write_csv(tmp_path / f"{table}.csv", columns)], **options
    )


@pytest.fixture
def describe(database, tmp_path, run):
    """Publish these lines of TOML."""
    return lambda *lines: "\n".join(publish(write_text(tmp_path / "run.toml", f'name = "{run}"', *lines)))


@pytest.fixture
def warnings_of(database):
    def warnings_of(adql):
        with run_query(adql, catalog_for(OPERATOR), seconds=60) as result:
            return " ".join(result.warnings)

    return warnings_of
