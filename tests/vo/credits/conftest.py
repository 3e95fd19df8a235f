import pytest

from tests.running import Service, free_port

PUBLISHER = "Test Institute <for> R&D"


@pytest.fixture(scope="package")
def archive(database):
    """The address of a service that has a publisher and a registry, and is reached under a path."""
    port = free_port()
    url = f"http://127.0.0.1:{port}/archive"
    settings = {"publisher": PUBLISHER, "contact_email": "data@example.org", "ivo_authority": "org.example.sims"}
    with Service("--role", "web", port=port, web_processes=1, public_url=url, **settings):
        yield url
