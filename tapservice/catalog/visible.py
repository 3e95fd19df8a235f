"""Gives each caller the catalogue that they may see, as a cheap view of the process's cached copy."""

from collections.abc import Mapping
from functools import cached_property

from tapservice.catalog.access import ANONYMOUS, Grant, Viewer, utc_today
from tapservice.catalog.cache import SimulationEntry, entries_at
from tapservice.catalog.changes import current_version
from tapservice.catalog.releases import withdrawn_release
from tapservice.catalog.simulation_list import SIMULATIONS
from tapservice.catalog.tap_schema import EMPTY_TAP_SCHEMA, tap_schema
from tapservice.catalog.user_tables import user_tables
from tapservice.metadata import TAP_SCHEMA, USER_SCHEMA, Catalog, Schema, Table


def catalog_for(viewer: Viewer, version: int | None = None) -> Catalog:
    """Return what the viewer may see now. That costs one small query, unless `version` has just been read."""
    return _VisibleCatalog(viewer, entries_at(current_version() if version is None else version))


class _VisibleCatalog(Catalog):
    def __init__(self, viewer: Viewer, entries: Mapping[str, SimulationEntry]) -> None:
        self._viewer, self._entries = viewer, entries
        self._today = utc_today()
        self._admitted: dict[frozenset[Grant], frozenset[Grant]] = {}
        super().__init__(tables=user_tables(viewer))
        self._user_schemas = self._given  # TAP_SCHEMA lists these, but no uploads

    def schema(self, name: str) -> Schema | None:
        key = name.lower()
        return self._tap_schema if key == TAP_SCHEMA.lower() else self._given.get(key) or self._published(key)

    def schema_names(self) -> list[str]:
        return [*self._names(self._given), TAP_SCHEMA]

    def simulation_names(self) -> list[str]:
        return [entry.name for entry in self._entries.values() if self._admitting(entry.grants)]

    def release_names(self, simulation: str) -> list[str]:
        return [entry.name for entry in self._releases.get(simulation.lower(), ())]

    def main_simulation_names(self) -> list[str]:
        names = self.simulation_names()
        live = {name.lower() for name in names if not self._entries[name.lower()].release_of}
        reached = {each.name for key, own in self._releases.items() for each in (own if key in live else own[:-1])}
        return [name for name in names if name not in reached]

    def withdrawal_note(self, name: str) -> str:
        entry = self._entries.get(name.lower())
        gone = withdrawn_release(self._viewer, name) if entry and entry.release_of and not entry.grants else None
        if not (gone and gone.release):
            return ""
        return f"The release {gone.name} was withdrawn on {gone.release.withdrawn:%Y-%m-%d}: {gone.release.reason}"

    def tables_called(self, name: str) -> list[Table]:
        # A release must not make queries on its simulation ambiguous, so its tables need their full names.
        schemas = [each for each in self._schemas(self._given) if not (each.simulation and each.simulation.release)]
        found = [table for schema in schemas if (table := schema.table(name))]
        # TAP_SCHEMA.simulations came later than other tables of that name, and must not make queries on them ambiguous.
        others = [each for each in found if not each.schema.startswith(f"{USER_SCHEMA}_")]
        if not EMPTY_TAP_SCHEMA.table(name) or (others and name.lower() == SIMULATIONS.name):
            return found
        return [*found, *filter(None, [self._tap_schema.table(name)])]

    def _names(self, given: Mapping[str, Schema]) -> list[str]:
        return list(dict.fromkeys([*self.simulation_names(), *(each.name for each in given.values())]))

    def _schemas(self, given: Mapping[str, Schema]) -> tuple[Schema, ...]:
        keys = map(str.lower, self._names(given))
        return tuple(schema for key in keys if (schema := given.get(key) or self._published(key)))

    def _published(self, key: str) -> Schema | None:
        if not ((entry := self._entries.get(key)) and self._admitting(entry.grants)):
            return None
        loaded = entry.load()
        return loaded.schema_for(self._admitting(loaded.grants))

    def _admitting(self, grants: frozenset[Grant]) -> frozenset[Grant]:
        """Return those of the grants that admit this viewer. Most simulations have the same ones."""
        if (own := self._admitted.get(grants)) is None:
            own = self._admitted[grants] = frozenset(each for each in grants if self._viewer.may_see(each, self._today))
        return own

    @cached_property
    def _releases(self) -> dict[str, list[SimulationEntry]]:
        releases: dict[str, list[SimulationEntry]] = {}
        visible = (each for each in self._entries.values() if each.release_of and self._admitting(each.grants))
        for entry in sorted(visible, key=lambda each: each.pk):
            releases.setdefault(entry.release_of, []).append(entry)
        return releases

    @cached_property
    def _tap_schema(self) -> Schema:
        # A stored listing must be closed when its owner loses access to a table that it describes.
        restricted = [table for schema in self._user_schemas.values() for table in schema.tables]
        for entry in self._entries.values():
            if self._admitting(entry.grants):
                loaded = entry.load()
                own = self._admitting(loaded.grants)
                restricted += loaded.tables_for([each for each in own if not ANONYMOUS.may_see(each, self._today)])
        return tap_schema(
            self._schemas(self._user_schemas), tuple(each for table in restricted for each in table.identities)
        )
