"""Keeps a name of `tapservice.adql.warnings` importable from that package's former place."""

from tapservice.adql.warnings import check_particle_ids

__all__ = ["check_particle_ids"]
