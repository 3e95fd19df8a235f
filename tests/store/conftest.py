import pytest

from tapservice import store
from tapservice.config import get_config
from tapservice.store import layout, sorted_input
from tests.store.support import new_name


@pytest.fixture
def staging(database):
    with store.Staging() as staging:
        yield staging


@pytest.fixture
def sim(database):
    """The name of a simulation that does not exist yet."""
    return new_name()


@pytest.fixture
def partition_early(monkeypatch):
    monkeypatch.setattr(layout, "PARTITION_FROM_ROWS", 100)


@pytest.fixture
def set_memory(monkeypatch):
    def change(megabytes):
        config = get_config().model_copy(update={"memory_mb": megabytes})
        monkeypatch.setattr(sorted_input, "get_config", lambda: config)

    return change
