import tempfile
from pathlib import Path

import pytest

from tapservice.config import Config
from tapservice.embedded import servers


@pytest.fixture(scope="module")
def module_home():
    """A home that the tests of a module share, to make its database once. Only its owner may enter its parent."""
    with tempfile.TemporaryDirectory(prefix="cosmotap-local-") as parent:
        yield Path(parent, "home")


@pytest.fixture
def config(module_home):
    config = Config(home=module_home)
    yield config
    servers.release(config)
