"""Provides real components as fixtures. Each test process has a temporary home of its own."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import django
import pyarrow as pa
import pytest
from astropy.io.votable import tree as votable_tree

from tests.running import Service, run_cosmotap

for _name in [name for name in os.environ if name.startswith("COSMOTAP_")]:
    del os.environ[_name]
HOME = Path(tempfile.mkdtemp(prefix="cosmotap-test-"))
os.environ.update(COSMOTAP_HOME=str(HOME), DJANGO_SETTINGS_MODULE="tapservice.settings")
django.setup()
# With a row that just fills its buffer, astropy's C writer sets one byte beyond it, and a later test may then crash.
votable_tree._has_c_tabledata_writer = False

pytest_plugins = ["tests.budgets", "tests.engines", "tests.service_fixtures", "tests.storages"]
SHARED = Path(__file__).resolve().parents[2] / "shared"
SAMPLES = SHARED / "samples"
NO_SAMPLES = "the sample files are not in ../shared/samples"


def pytest_collection_finish():
    """Thousands of collected tests stay to the end, and each collection of garbage would go through them."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_unconfigure():
    from tapservice.config import get_config
    from tapservice.embedded.servers import release

    release(get_config())
    shutil.rmtree(HOME, ignore_errors=True)


def _require_samples():
    if not SAMPLES.is_dir():
        pytest.skip(NO_SAMPLES)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Skip before other fixtures start servers, and before pytest reports an empty list of samples as the reason."""
    if "samples" in item.fixturenames:
        _require_samples()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Turn a skip in CI into a failure, unless it is for the samples and the clone has no ../shared at all."""
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        *_, reason = report.longrepr
        if SHARED.is_dir() or not reason.endswith(NO_SAMPLES):
            report.outcome = "failed"
            report.longrepr = f"This test may not skip in CI. {reason}"
    return report


@pytest.fixture(autouse=True)
def _forget_caller():
    """A view that a test calls directly sets the caller, and no end of a request then clears it."""
    yield
    from tapservice.utils.semaphore import current_caller

    current_caller.set("")


@pytest.fixture(scope="session")
def samples():
    _require_samples()
    return SAMPLES


@pytest.fixture(scope="session")
def cases(samples):
    """The folder of files from other programs, in `real/` and `synthetic/`."""
    return samples.parent / "cases"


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
    from tests.engines import engine_options

    def run(adql, **options):
        with run_query(adql, catalog_for(OPERATOR), **{"seconds": 120, **engine_options(), **options}) as result:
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
