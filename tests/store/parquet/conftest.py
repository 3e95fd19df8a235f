import pytest

from tapservice.store.parquet import encoding


@pytest.fixture
def small_groups(monkeypatch):
    """Row groups of 100 rows, and at most 8 of them in a file."""
    monkeypatch.setattr(encoding, "ROW_GROUP_ROWS", 100)
    monkeypatch.setattr(encoding, "FILE_CHUNKS", 1)
