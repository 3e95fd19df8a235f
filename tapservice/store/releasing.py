"""Freezes a simulation as a release, which shares its rows, and withdraws one."""

import re
from dataclasses import replace
from datetime import datetime

from django.db import transaction
from django.utils import timezone

from tapservice.catalog import registry, releases, trash
from tapservice.catalog.models import KeptAccess, SimulationRecord, TableRecord, to_json
from tapservice.errors import InputError
from tapservice.metadata import DualStorage, Release, Simulation, Table
from tapservice.metadata.credits import checked_doi
from tapservice.metadata.names import checked_name
from tapservice.metadata.renaming import with_simulation_name
from tapservice.store.removal import check_exists
from tapservice.store.staging import Staging
from tapservice.store.stores import STORES, sides_of
from tapservice.store.trash import discard, expire, prepare_discard
from tapservice.store.verifying import checksum_of

_OUTCOME = "nothing was released"


def release(simulation: str, label: str, doi: str = "", note: str = "") -> Simulation:
    """Publish the simulation's present tables and description as SIMULATION_LABEL, and return that description."""
    doi = doi and checked_doi(doi)
    expire()
    parent = _checked(simulation, label, doi)
    with Staging() as staging:
        # A `publish` that is under way holds all of its tables, so it is released whole.
        names = sorted(parent.tables.values_list("name", flat=True), key=str.lower)
        held = list(filter(None, (staging.hold(parent.name, name) for name in names)))
        # An earlier version stored these tables. They are read once, before the catalogue is locked.
        summed = [replace(each, checksum=checksum_of(each)) for each in held if not each.checksum]
        with transaction.atomic():
            registry.lock()
            for each in summed:
                if (now := registry.get_table(each.schema, each.name)) and now.version == each.version:
                    registry.save_table(replace(now, checksum=each.checksum))
            return _freeze(_checked(simulation, label, doi), label, doi, note.strip())


@transaction.atomic
def amend_release(simulation: str, label: str, doi: str | None, note: str | None) -> Simulation:
    """Give a release another DOI or note, where one is stated. A DOI is often minted only afterwards."""
    registry.lock()
    found = releases.releases_of(simulation).filter(spec__release__label__iexact=label).first()
    record, frozen, details = _release(found.name if found else f"{simulation}_{label}", "nothing was changed")
    if doi is not None:
        frozen = replace(frozen, doi=doi and checked_doi(doi))
        _check_doi_is_free(frozen.doi, record.name, "nothing was changed")
    return _save(record, replace(frozen, release=details if note is None else replace(details, note=note.strip())))


def withdraw(name: str, reason: str) -> Simulation:
    """Remove a release's tables. Its name and its description stay, with the reason."""
    if not reason.strip():
        raise InputError("Those who cite the release will read why it is gone, so give a reason.")
    with transaction.atomic():
        registry.lock()
        record, frozen, details = _release(name, "nothing was withdrawn")
        if details.withdrawn:
            raise InputError(f"{record.name} was withdrawn already, on {details.withdrawn:%Y-%m-%d}.")
        names = list(record.tables.values_list("name", flat=True))
        prepare_discard(tables := [table for each in names for table in registry.remove(name, each)])
        record.refresh_from_db()
        # Without its tables, nothing says who may know of a snapshot or an example.
        details = replace(details, withdrawn=_now(), reason=reason.strip())
        frozen = _save(record, replace(frozen, release=details, snapshots=(), examples=()))
    discard(tables)
    return frozen


def _checked(simulation: str, label: str, doi: str) -> SimulationRecord:
    releases.refuse_release(simulation, _OUTCOME)
    check_exists(simulation, None, _OUTCOME)
    parent = SimulationRecord.objects.get(name__iexact=simulation)
    if not re.fullmatch(r"\w+", label, re.ASCII):
        example = re.sub(r"\W+", "_", label, flags=re.ASCII).strip("_") or "DR1"
        raise InputError(
            f"{label!r} cannot be a label, since it becomes part of a name in queries. "
            f"Use letters, digits and underscores, as in {example}."
        )
    name = checked_name(f"{parent.name}_{label}", "simulation")
    earlier = releases.releases_of(parent.name).filter(spec__release__label__iexact=label).first()
    if taken := earlier or releases.release_record(name):
        raise InputError(
            f"The label {label} is in use by {taken.name}, and a release never changes, so {_OUTCOME}. "
            "Choose another label. To give that release a DOI or a note, add --amend."
        )
    if registry.simulation_record(name) or releases.releases_of(name).exists():
        raise InputError(f"{name} is the name of another simulation, so {_OUTCOME}. Choose another label.")
    if trash.drops_of(name).exists():
        raise InputError(
            f"The trash has a simulation called {name}, which could then never come back, so {_OUTCOME}. "
            f"Choose another label, or delete that one with `cosmotap drop --from-trash {name}`."
        )
    if not parent.tables.exists():
        raise InputError(f"{parent.name} has no tables, so {_OUTCOME}. Load one first.")
    if dispute := parent.simulation().box_dispute:
        raise InputError(f"Nothing was released. {dispute}")
    _check_doi_is_free(doi, name, _OUTCOME)
    return parent


def _check_doi_is_free(doi: str, name: str, outcome: str) -> None:
    others = releases.all_releases().exclude(name=name)
    if doi and (other := others.filter(spec__doi__iexact=doi).first()):
        raise InputError(f"{doi} is the DOI of {other.name}, so {outcome}. Each release needs its own, or none.")


def _freeze(parent: SimulationRecord, label: str, doi: str, note: str) -> Simulation:
    live, name, records = parent.simulation(), f"{parent.name}_{label}", list(parent.tables.order_by("pk"))
    tables = [each.name for each in records]
    examples = tuple(with_simulation_name(each, live.name, name, tables) for each in live.examples)
    details = Release(live.name, label, _now(), note, live.doi)
    KeptAccess.objects.filter(simulation__iexact=name).delete()  # of a dropped simulation, whose name is now taken
    record = SimulationRecord(name=name, release_of=live.name, withheld_snapshots=parent.withheld_snapshots)
    record.set_grant(parent.grant())
    frozen = _save(record, replace(live, name=name, doi=doi, examples=examples, release=details))
    for each in records:
        spec = to_json(replace(_with_fixed_rows(each.table()), schema=name, identities=()))
        copy = TableRecord(simulation=record, name=each.name, spec=spec)
        copy.relation, copy.size_bytes = each.relation, each.size_bytes
        copy.set_grant(each.grant())
        copy.save()
    return frozen


def _with_fixed_rows(table: Table) -> Table:
    """Check that the rows are there. An append attaches snapshots to a partitioned relation, and changes no other."""
    partitioned = [STORES[name].pin(side) for name, side in sides_of(table).items()]
    if not any(partitioned):
        return table
    rows, fixed = table.storage, replace(table.postgres, only_snapshots=table.snapshots)
    return replace(table, storage=replace(rows, postgres=fixed) if isinstance(rows, DualStorage) else fixed)


def _release(name: str, outcome: str) -> tuple[SimulationRecord, Simulation, Release]:
    if (record := releases.release_record(name)) and (frozen := record.simulation()).release:
        return record, frozen, frozen.release
    own = ", ".join(releases.releases_of(name).values_list("name", flat=True))
    hint = f"Its releases are {own}." if own else "`cosmotap release` lists the releases."
    raise InputError(f"{name} is not a release, so {outcome}. {hint}")


def _save(record: SimulationRecord, frozen: Simulation) -> Simulation:
    record.spec = to_json(frozen)
    record.save()
    return frozen


def _now() -> datetime:
    return timezone.now().replace(microsecond=0)
