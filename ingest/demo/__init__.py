"""Builds the synthetic simulation miniMDR1."""

from collections.abc import Callable

from tapservice.catalog import registry
from tapservice.errors import CosmotapError

NAME = "miniMDR1"


def ensure_demo(announce: Callable[[str], object] = lambda message: None) -> None:
    """Simulate, analyse and publish miniMDR1, unless it is there."""
    if (known := registry.get_simulation(NAME)) is None:
        announce(f"Building the synthetic simulation {NAME}. This takes about a minute, once.")
        from ingest.demo.build import build_demo

        build_demo()
    elif not known.synthetic:
        raise CosmotapError(
            f"This home has a simulation {known.name} that is not the demo. Serve it with `cosmotap serve`, "
            "or set COSMOTAP_HOME to another folder for the demo."
        )
