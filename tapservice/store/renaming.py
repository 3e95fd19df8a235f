"""Renames a simulation or a table. No row moves, since relations and files are not named after either."""

from dataclasses import dataclass, replace

from django.db import transaction

from tapservice.catalog import registry, releases, renaming, trash
from tapservice.catalog.derived import REDSHIFTS, derived_tables
from tapservice.catalog.models import SimulationRecord
from tapservice.errors import InputError
from tapservice.metadata import Table
from tapservice.metadata.names import checked_name
from tapservice.store.name_locks import lock_names
from tapservice.store.removal import check_exists
from tapservice.store.undropping import differences

_OUTCOME = "nothing was renamed"


@dataclass(frozen=True)
class Renaming:
    old: str
    new: str
    notes: tuple[str, ...]


@transaction.atomic
def rename(old: str, new: str) -> Renaming:
    """Rename SIM to NEW, or SIM.TABLE to SIM.NEW or NEW."""
    simulation, is_table, table = old.partition(".")
    target, has_dot, name = new.rpartition(".")
    registry.lock()
    releases.refuse_release(simulation, _OUTCOME)
    check_exists(simulation, table if is_table else None, _OUTCOME)
    parent = SimulationRecord.objects.get(name__iexact=simulation)
    if has_dot and not is_table:
        raise InputError(
            f"{parent} is a simulation, so its new name cannot be {new}. For a table, give SIM.TABLE twice."
        )
    if has_dot and target.lower() != simulation.lower():
        raise InputError(
            f"A table cannot move to another simulation, so {_OUTCOME}. Give it a name within {parent}, or load it "
            f"into {target} and drop it here."
        )
    return _rename_table(parent, table, name) if is_table else _rename_simulation(parent, name)


def _rename_simulation(parent: SimulationRecord, new: str) -> Renaming:
    old, tables = parent.name, [each.table() for each in parent.tables.all()]
    _check_differs(old, checked_name(new, "simulation"))
    if new.lower() != old.lower():
        if release := releases.release_record(new):
            raise InputError(f"{release} is the name of a release for good, so {_OUTCOME}. Choose another name.")
        if taken := registry.simulation_record(new):
            raise InputError(f"{taken} exists already, so {_OUTCOME}. Rename or drop it first, or choose another name.")
        if release := releases.releases_of(new).first():
            raise InputError(
                f"The release {release} is of an earlier simulation called {new}, and would pass for one of {old}, "
                f"so {_OUTCOME}. Choose another name."
            )
    lock_names([(schema, each.name) for schema in (old, new) for each in tables], _OUTCOME)
    # The drops of another run stay, so that a rename clears the way for their undrop.
    own = trash.drops_of(old).filter(former_id=parent.pk)
    notes = renaming.rename_simulation(
        parent, new, [each for each in own if not differences(each, parent.simulation())]
    )
    if names := ", ".join(releases.releases_of(new).values_list("name", flat=True)):
        notes.append(f"Its releases keep their names: {names}.")
    return Renaming(old, new, (*notes, *_notes_on_descriptions(old, new, tables)))


def _rename_table(parent: SimulationRecord, name: str, new: str) -> Renaming:
    record = parent.tables.get(name__iexact=name)
    table, others = record.table(), [each.table() for each in parent.tables.exclude(pk=record.pk)]
    _check_differs(table.name, checked_name(new, "table"))
    if new.lower() != table.name.lower():
        _check_free(parent, replace(table, name=new), others)
    # A load would write back the foreign keys that it has read.
    changed = [each.name for each in others if each.foreign_keys]
    lock_names([(parent.name, each) for each in (table.name, new, *changed)], _OUTCOME)
    notes = renaming.rename_table(record, new)
    old, new = table.qualified_name, str(record)
    return Renaming(old, new, (*notes, *_notes_on_descriptions(old, new, [table])))


def _check_differs(old: str, new: str) -> None:
    if old == new:
        raise InputError(f"It is called {new} already, so {_OUTCOME}.")


def _check_free(parent: SimulationRecord, renamed: Table, others: list[Table]) -> None:
    """A stored table would hide a view of its name, and queries on that would silently read other rows."""
    if renamed.name.lower() == REDSHIFTS:
        raise InputError(f"The name {REDSHIFTS} stands for the snapshots' times, so {_OUTCOME}. Choose another.")
    simulation = parent.simulation()
    taken = {each.name.lower(): each for each in (*derived_tables(simulation, others), *others)}
    for own in (renamed, *derived_tables(simulation, [renamed])):
        if own.name != REDSHIFTS and (other := taken.get(own.name.lower())):
            what = f" as a snapshot of {other.stored_name}" if other.is_view else ""
            clash = ", and one of this table's snapshots would get that name" if own.is_view else ""
            raise InputError(
                f"{other.qualified_name} exists already{what}{clash}, so {_OUTCOME}. "
                f"Rename or drop {other.stored_name} first, or choose another name."
            )


def _notes_on_descriptions(old: str, new: str, tables: list[Table]) -> list[str]:
    if old.lower() == new.lower() or all(each.provenance.get("publication", "{}") == "{}" for each in tables):
        return []
    return [f"Change the name in its TOML file too. Otherwise the next `cosmotap publish` loads {old} again."]
