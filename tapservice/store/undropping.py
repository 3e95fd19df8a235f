"""Brings a dropped table or simulation back from the trash."""

from collections.abc import Sequence
from dataclasses import dataclass

from django.db import transaction

from tapservice.catalog import registry, releases, trash
from tapservice.catalog.access import Grant
from tapservice.catalog.models import SimulationRecord, TrashedDrop, TrashedTable
from tapservice.errors import CosmotapError, InputError
from tapservice.metadata import Simulation, Table
from tapservice.store import boxes
from tapservice.store.name_locks import lock_names
from tapservice.store.parquet.cleanup import unmark_retired
from tapservice.store.removal import is_stored, suggestion
from tapservice.store.simulations import contradictions, merge_simulation, same_box, snapshot_shift
from tapservice.store.stores import STORES, sides_of
from tapservice.store.trash import expire

_OUTCOME = "nothing was brought back"
_COSMOLOGY = ("hubble", "omega_matter", "omega_lambda", "omega_baryon", "sigma8", "spectral_index")
_RUN_FIELDS = ("box_size", "length_unit", "particle_mass", *_COSMOLOGY)


@dataclass(frozen=True)
class Recovery:
    simulation: str
    tables: tuple[tuple[Table, Grant], ...]
    notes: tuple[str, ...]


def undrop(simulation: str, table: str | None = None, *, same_run: bool = False) -> Recovery:
    """Undo the newest drop of this name. `same_run` lets a table into a simulation whose description has changed."""
    expire()
    with transaction.atomic():
        registry.lock()
        releases.refuse_release(simulation, _OUTCOME)
        drop, entries = _find(simulation, table)
        lock_names([(simulation, each.name) for each in entries], _OUTCOME)
        if parent := registry.simulation_record(simulation):
            _check_fits(parent, drop, entries, table is None, same_run)
        notes = [note for each in entries for note in _check_rows(each.table())]
        is_own = parent is None or parent.pk == drop.former_id
        if parent is None:
            # The simulation may have gone later than the table, and comes back as it was then.
            newest = trash.drops_of(simulation).filter(former_id=drop.former_id).first()
            is_same = newest and (same_run or not differences(newest, drop.description()))
            parent = trash.restore_simulation(newest if newest and is_same else drop)
        records = []
        for entry in entries:
            record, own_notes = trash.restore_table(entry, parent, is_own)
            records.append(record)
            notes += own_notes
        notes += _describe(parent, drop, [each.table() for each in records])
        for each in entries:
            if (restored := each.table()).in_parquet:
                unmark_retired(restored)
        trash.forget(entries)
        TrashedDrop.objects.filter(pk=drop.pk, tables=None).delete()
        if left := ", ".join(dict.fromkeys(str(each) for each in trash.tables_of(simulation))):
            notes.append(f"The trash still has {left}.")
        return Recovery(parent.name, tuple((each.table(), each.grant()) for each in records), tuple(notes))


def differences(drop: TrashedDrop, now: Simulation) -> list[str]:
    """Say what shows that a simulation is another run than the one that something was dropped from."""
    then = drop.description()
    found = contradictions(then, now)
    return found or (["its snapshots have other numbers"] if snapshot_shift(then, now) else [])


def _find(simulation: str, table: str | None) -> tuple[TrashedDrop, list[TrashedTable]]:
    if table is not None and (entry := trash.tables_of(simulation, table).first()):
        return entry.drop, [entry]
    if table is None and (drop := trash.drops_of(simulation).filter(is_whole=True).first()):
        return drop, list(drop.tables.order_by("former_id"))
    wanted = simulation if table is None else f"{simulation}.{table}"
    if table is None and (alone := trash.tables_of(simulation).first()):
        raise InputError(
            f"The trash has only single tables of {simulation}, so {_OUTCOME}. Name one, as in "
            f"`cosmotap undrop {alone}`. `cosmotap undrop` lists them."
        )
    if is_stored(simulation, table):
        raise InputError(f"{wanted} is published, and the trash has no earlier one, so {_OUTCOME}.")
    names = [
        *map(str, TrashedTable.objects.select_related("drop")),
        *map(str, TrashedDrop.objects.filter(is_whole=True)),
    ]
    hint = suggestion(wanted, names) or "`cosmotap undrop` lists what is."
    raise InputError(
        f"{wanted} is not in the trash, so {_OUTCOME}. {hint} "
        "What has been deleted must be loaded again, or come from a backup."
    )


def _check_fits(
    parent: SimulationRecord, drop: TrashedDrop, entries: Sequence[TrashedTable], is_whole: bool, same_run: bool
) -> None:
    name = parent.name
    step_aside = f"Give it another name with `cosmotap rename {name} NEW`, and run this again."
    if is_whole and parent.pk != drop.former_id:
        raise InputError(
            f"Another simulation now has the name {name}, so {_OUTCOME}. {step_aside} "
            f"To add a dropped table to it, run `cosmotap undrop {name}.TABLE`."
        )
    for entry in entries:
        if taken := registry.table_record(name, entry.name):
            raise InputError(
                f"Another table now has the name {taken}, so {_OUTCOME}. Give it another name with "
                f"`cosmotap rename {taken} NEW`, or delete it with `cosmotap drop --now {taken}`, and run this again."
            )
    if not same_run and (found := differences(drop, parent.simulation())):
        raise InputError(
            f"{name} seems to have become another run since the drop, so {_OUTCOME}: {'; '.join(found)}. "
            f"{step_aside} If its description was only corrected, add --same-run."
        )


def _check_rows(table: Table) -> list[str]:
    """Raise if the rows are gone. If only one of two stores has lost them, return a note."""
    failures, sides = {}, sides_of(table)
    for name, side in sides.items():
        try:
            with transaction.atomic():
                STORES[name].pin(side)
                if name == "parquet":  # with no columns, this checks each file's size and footer
                    sum(1 for _ in STORES[name].read(side, ()))
        except CosmotapError as error:
            failures[name] = error
    title = table.qualified_name
    if len(failures) == len(sides):
        remedy = "Check parquet_dir, or put its files back, and run this again. " * ("parquet" in sides)
        raise CosmotapError(
            f"The rows of {title} are missing or damaged, so {_OUTCOME}. {remedy}"
            f"If they are lost, take it out of the trash with `cosmotap drop --from-trash {title}`, and load it again."
        ) from next(iter(failures.values()))
    intact = next(name for name in sides if name not in failures)
    return [
        f"One copy of the rows of {title} is damaged. Run `cosmotap store {title} {intact}`, and then with both."
        for _ in failures
    ]


def _describe(parent: SimulationRecord, drop: TrashedDrop, restored: Sequence[Table]) -> list[str]:
    """Add what the tables need to the description, as a load would. The old one's texts may have been hidden."""
    known, then = parent.simulation(), drop.description()
    numbers = {number for table in restored for number in table.snapshots}
    run = Simulation(
        known.name,
        synthetic=then.synthetic,
        snapshots=tuple(each for each in then.snapshots if each.snapnum in numbers),
        **{name: getattr(then, name) for name in _RUN_FIELDS},
    )
    merged = known if differences(drop, known) else merge_simulation(known, run)
    tables = [each.table() for each in parent.tables.order_by("pk")]
    is_in_doubt = bool(then.box_dispute) or not same_box(then, known)
    merged = boxes.with_settled_box(merged, known, tables, corrected=is_in_doubt, stated=not is_in_doubt)
    if merged != known:
        registry.save_simulation(merged)
    return boxes.box_notes(known, merged)
