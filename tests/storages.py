"""Runs a test once for each kind of storage, and looks at a table's stores without going through them."""

import math
from contextlib import contextmanager

import pytest

from tapservice.config import get_config
from tapservice.store import placement

KINDS = ("postgres", "parquet", "both")
in_every_storage = pytest.mark.usefixtures("storage")
_chosen = []


@contextmanager
def thresholds(both_from, both_up_to):
    """Make `auto` choose by other numbers of rows."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(placement, "BOTH_FROM_ROWS", both_from)
        patch.setattr(placement, "BOTH_UP_TO_ROWS", both_up_to)
        yield


@pytest.fixture(params=KINDS)
def storage(request):
    """Make `auto` and the drafts of tests.store.support choose one kind, and give its name."""
    _chosen.append(request.param)
    with thresholds(math.inf if request.param == "postgres" else 0, math.inf if request.param == "both" else -1):
        yield request.param
    _chosen.pop()


def chosen_storage():
    return _chosen[-1] if _chosen else None


@contextmanager
def settings(**values):
    """Change settings in this process. Its open database stays the same."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            for key, value in values.items():
                patch.setenv(f"COSMOTAP_{key.upper()}", str(value))
            get_config.cache_clear()
            yield
    finally:
        get_config.cache_clear()


def without_parquet_dir():
    """Take the tests' database for an outside one."""
    from tapservice.embedded.servers import database_url

    return settings(database_url=database_url(get_config()))


def parquet_parts():
    return set(get_config().parquet_folder.glob("*"))


def files_of(table):
    """Return when each of the table's Parquet files was written."""
    folders = [get_config().parquet_folder / part for part in table.parquet.parts]
    return {file: file.stat().st_mtime_ns for folder in folders for file in folder.rglob("*") if file.is_file()}
