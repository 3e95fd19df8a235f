import pytest

from tests.registry.harvesting import SETTINGS, Harvester
from tests.running import Service


@pytest.fixture(scope="package")
def registry(database):
    with Service("--role", "web", web_processes=2, **SETTINGS) as running:
        yield Harvester(running)
