"""Applies a description's `access` and `public_on` keys to the simulation and its tables."""

from ingest.publication.description import Description, TableSection
from tapservice.catalog import granting, registry
from tapservice.catalog.access import utc_today
from tapservice.catalog.granting import grant_named, notes_on_new_groups


def access_on_loading(description: Description, table: str) -> str | None:
    """Return the access to load a table with, or None if it has that already, so that its release date is kept."""
    stated, record = _stated(description, table), registry.table_record(description.name, table)
    if stated.access and record:
        with granting.rolled_back():
            if grant_named(stated.access, stated.public_on) == record.grant():
                return None
    return stated.access


def set_described_access(description: Description) -> list[str]:
    """Set the access as described, and return notes on each change. Call this in a transaction."""
    registry.lock()
    if (parent := registry.simulation_record(description.name)) is None:
        return []
    notes = notes_on_new_groups(description.access, *(each.access for each in description.tables.values()))
    if description.access:
        granting.set_grants([(parent, grant_named(description.access, description.public_on))])
    for table in description.tables:
        stated, record = _stated(description, table), registry.table_record(description.name, table)
        if record and stated.access and (grant := grant_named(stated.access, stated.public_on)) != record.grant():
            notes += granting.set_grants([(record, grant)]) or [
                f"This limits {record} to {grant.describe(utc_today())}."
            ]
            notes += granting.embargo_notes(grant)
    return list(dict.fromkeys(notes))


def _stated(description: Description, table: str) -> Description | TableSection:
    return section if (section := description.tables[table]).access else description
