"""Fixtures for real components. Each test process has a temporary home of its own."""

import os
import shutil
import tempfile
from pathlib import Path

import django
import pyarrow as pa
import pytest

from tests.running import Service, run_cosmotap

for _name in [name for name in os.environ if name.startswith("COSMOTAP_")]:
    del os.environ[_name]
HOME = Path(tempfile.mkdtemp(prefix="cosmotap-test-"))
os.environ.update(COSMOTAP_HOME=str(HOME), DJANGO_SETTINGS_MODULE="tapservice.settings")
django.setup()

pytest_plugins = ["tests.service_fixtures"]
SAMPLES = Path(__file__).resolve().parents[2] / "shared" / "samples"


def pytest_unconfigure():
    from tapservice.config import get_config
    from tapservice.embedded.servers import release

    release(get_config())
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def samples():
    if not SAMPLES.is_dir():
        pytest.skip("the sample files are not in ../shared/samples")
    return SAMPLES


@pytest.fixture(scope="session")
def stilts():
    return shutil.which("stilts") or pytest.skip("STILTS is not installed")


@pytest.fixture(scope="session")
def database():
    from tapservice.management.setup import prepare

    prepare()


@pytest.fixture(scope="session")
def cosmotap(database):
    """Run the command on the tests' home; see `run_cosmotap`."""
    return run_cosmotap


@pytest.fixture(scope="session")
def query(database):
    """Run ADQL as the operator, and return the whole result as a pyarrow Table."""
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for
    from tapservice.engine.execution import run_query
    from tapservice.formats.rows import arrow_schema

    def run(adql, **options):
        with run_query(adql, catalog_for(OPERATOR), **{"seconds": 120, **options}) as result:
            return pa.Table.from_batches(result.batches, arrow_schema(result.columns))

    return run


@pytest.fixture(scope="session")
def service(database):
    with Service() as running:
        yield running


@pytest.fixture(scope="session")
def demo(database):
    from ingest.demo import ensure_demo

    ensure_demo()
    return "miniMDR1"
