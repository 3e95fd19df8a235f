"""Builds the IVOA identifiers of the registry's records. Each is "" while the registry is off, as none would resolve.

Identifiers are compared without regard to case.
"""

from tapservice.config import get_config


def authority_ivoid() -> str:
    return _ivoid("")


def registry_ivoid() -> str:
    return _ivoid("/registry")


def tap_ivoid() -> str:
    return _ivoid("/tap")


def simulation_ivoid(name: str) -> str:
    """Return the identifier of a simulation or a release. It has a record only while it is public."""
    return _ivoid(f"/sim/{name}")


def _ivoid(path: str) -> str:
    config = get_config()
    return f"ivo://{config.ivo_authority}{path}" if config.has_registry else ""
