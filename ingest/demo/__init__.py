"""The synthetic simulation miniMDR1."""

from tapservice.catalog import registry

NAME = "miniMDR1"


def ensure_demo() -> None:
    """Simulate, analyse and publish miniMDR1, unless it is there."""
    if registry.get_simulation(NAME) is None:
        from ingest.demo.build import build_demo

        build_demo()
