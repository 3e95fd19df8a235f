import pytest

from tests.running import Service
from tests.vo.registry.harvesting import SETTINGS, Harvester


@pytest.fixture(scope="package")
def registry(database):
    with Service("--role", "web", web_processes=2, **SETTINGS) as running:
        yield Harvester(running)
