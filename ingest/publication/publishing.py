"""Updates a published simulation to match its TOML description.

Every file that is to be loaded is checked before anything changes. Each table is then published in a transaction of
its own, with a note of its files, so a run that is cut short keeps its finished tables and the next does the rest.
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

from django.db import transaction

from ingest.loader.box import stated_box
from ingest.loader.planning import LoadPlan, plan_load
from ingest.loader.provenance import read_provenance, with_provenance
from ingest.pipeline import execute_plan
from ingest.publication.access import access_on_loading, set_described_access
from ingest.publication.annotation import annotated
from ingest.publication.credits import credit_changes, with_credits
from ingest.publication.describing import describe_only
from ingest.publication.description import MEANING_KEYS, Description, TableSection, read_description
from ingest.publication.fingerprints import fingerprints
from ingest.spill import ScratchSpace
from tapservice.catalog import granting, registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.models import adapter, to_json
from tapservice.catalog.releases import refuse_release
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Table
from tapservice.store import Placement, Staging, choice_for, merge_simulation, needs_conversion, sweep
from tapservice.store.boxes import save_with_settled_box, without_other_box
from tapservice.store.disk import sparing_trash
from tapservice.store.simulations import contradictions, snapshot_shift
from tapservice.store.stores import kind_of

# A table's recipe is the keys that affect its rows. The files and the expressions are compared separately.
_NOT_IN_RECIPE = {"files", "description", "access", "public_on", "columns", "indexes", "foreign_keys", *MEANING_KEYS}
_NOT_IN_RECIPE |= {"storage"}


@dataclass
class _TableChange:
    """The change to one table: rows to load (`plan`), new metadata for its old rows (`revision`), both or neither."""

    name: str
    section: TableSection
    old: Table | None
    run: Simulation  # what all of its files say
    plan: LoadPlan | None = None
    revision: Table | None = None
    conversion: str | None = None  # another storage for a table that gets no rows

    @property
    def table(self) -> Table:
        table = self.plan.draft.table if self.plan else self.old
        assert table
        return table


def publish(path: Path, *, overwrite: bool = False, dry_run: bool = False) -> Iterator[str]:
    """Publish the description, and yield a report on each table as it is finished."""
    description = read_description(path)
    name = description.name
    refuse_release(name, "nothing was published")
    if not description.tables:
        yield describe_only(path, description, dry_run)
        return
    if not dry_run:
        sweep()
    with Staging() as staging, ScratchSpace(len(description.tables)) as scratch:
        if not dry_run:
            for table in sorted(description.tables, key=str.lower):
                staging.reserve(name, table)
        stored = {each.name.lower(): each for each in catalog_for(OPERATOR).tables_of(name) if not each.is_view}
        changes, seconds = [], {}
        for table in description.tables:
            started = time.monotonic()
            with _errors_in_section(path, table), sparing_trash(dry_run):
                changes.append(_plan(scratch, path, description, table, stored.pop(table.lower(), None), overwrite))
            seconds[table] = time.monotonic() - started
        tables = stored | {change.name.lower(): change.table for change in changes}
        for change in changes:
            with _errors_in_section(path, change.name):
                _annotate(change, tables)
        simulation, notes = _simulation(path, description, changes, has_others=bool(stored))
        if (known := registry.get_simulation(name)) and (changed := credit_changes(known, simulation)):
            notes.append(f"{'(Dry run) ' * dry_run}For {known.name}, {path} {changed}.")

        # Tables that state no access go first, or they would take that of a restricted one loaded just before them.
        for change in sorted(changes, key=lambda change: bool(change.section.access or description.access)):
            access = access_on_loading(description, change.name)
            if change.conversion and not dry_run:
                converted = staging.convert(change.revision or change.table, change.conversion)
                staging.publish(simulation, [converted], overrule=True)
            elif change.revision and not dry_run:
                staging.publish(simulation, [staging.revise(change.revision)], overrule=True)
            if change.plan:
                started = time.monotonic() - seconds[change.name]
                yield str(execute_plan(staging, change.plan, access, started, dry_run, simulation))
            else:
                yield _report_without_load(change, dry_run)
        if dry_run:
            with granting.rolled_back():
                registry.lock()
                for table in (change.name for change in changes if change.plan):
                    granting.rehearse_load(name, table, access_on_loading(description, table))
                notes += [f"(Dry run) {note}" for note in set_described_access(description)]
        else:
            with transaction.atomic():  # this saves the simulation as described, even where a text was removed
                registry.lock()
                notes += save_with_settled_box(simulation, stated=True) + set_described_access(description)
    notes += [
        f"{each.qualified_name} is not in {path}, and stays. `cosmotap drop` removes it." for each in stored.values()
    ]
    yield from (f"Note: {note}" for note in notes)


def _report_without_load(change: _TableChange, dry_run: bool) -> str:
    table, verb = change.table, "would be" if dry_run else "is"
    report = f"{table.qualified_name}: its files are unchanged, so nothing is loaded."
    if change.revision:
        report += f" Its description {verb} renewed."
    if (kind := Placement(table, change.conversion, bool(table.shards)).kind(table.row_count)) != kind_of(table):
        report += f" Its storage {verb} changed from {kind_of(table)} to {kind}."
    return report


@contextmanager
def _errors_in_section(path: Path, table: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, tables.{table}: {error}{_keys_for_options(str(error))}") from None


def _keys_for_options(message: str) -> str:
    """Say which keys stand for the options of `ingest` that a message advises."""
    keys = {
        option: 'roles = { ROLE = "NAME" }' if option == "column" else option.replace("-", "_")
        for option in re.findall(r"(?<!\S)--([a-z][a-z-]+)", message)
    }
    own = [f"{key} for --{option}" for option, key in keys.items() if key.split()[0] in TableSection.model_fields]
    return f" In this table's section, write {', '.join(own)}." if own else ""


def _plan(
    scratch: ScratchSpace, path: Path, description: Description, name: str, old: Table | None, overwrite: bool
) -> _TableChange:
    section, stated = description.tables[name], description.simulation()
    folder = path.parent / Path(description.folder).expanduser()
    options = section.options()
    files = fingerprints(folder, section.files, options)
    recipe = section.model_dump(mode="json", exclude=_NOT_IN_RECIPE, exclude_defaults=True)
    recipe["expressions"] = list(map(list, options.expressions.items()))
    units = {column: each.unit for column, each in section.columns.items() if each.unit}
    storage = section.storage or description.storage
    options = replace(options, simulation=stated, units=units, storage=choice_for(storage, old))

    def planned(names: list[str], extended: Table | None, run: Simulation | None) -> _TableChange:
        chosen = replace(options, renumber=False, storage=storage) if extended else options
        plan = plan_load(scratch, description.name, name, [folder / each for each in names], chosen, extended)
        run = merge_simulation(run, plan.run)
        table = with_provenance(plan.draft.table, publication={"files": files, "recipe": recipe, "run": to_json(run)})
        return _TableChange(name, section, old, run, replace(plan, draft=replace(plan.draft, table=table)))

    earlier = read_provenance(old, "publication")
    if old and not earlier and not overwrite:
        raise InputError(
            f"{old.qualified_name} exists, with rows that no description loaded. Add --replace to overwrite it, "
            "give this table another name, or leave its section out to keep it as it is."
        )
    if old is None or overwrite or earlier["recipe"] != recipe or _box_changed(old, section, stated):
        return planned(list(files), None, None)
    run = adapter(Simulation).validate_python(earlier["run"])
    if earlier["files"] == files:
        conversion = storage if storage and needs_conversion(old, storage) else None
        return _TableChange(name, section, old, run, conversion=conversion)
    if earlier["files"].items() <= files.items():
        # New rows may link to published ones, or be counted along with them. A full load handles both.
        with suppress(InputError):
            change = planned([each for each in files if each not in earlier["files"]], old, run)
            if change.plan and _can_append(change.plan, old):
                return change
    change = planned(list(files), None, None)
    if change.plan and old.tree and not (change.plan.trees and change.plan.trees.kept):
        note = "The files have changed, so the trees were numbered afresh and their ids may differ from before."
        change.plan = replace(change.plan, notes=(*change.plan.notes, note))
    return change


def _can_append(plan: LoadPlan, old: Table) -> bool:
    """Whether new rows are whole snapshots or have ids of their own, unlike further chunks of a snapshot."""
    return len(old.primary_key) == 1 or {each.snapnum for each in plan.run.snapshots}.isdisjoint(old.snapshots)


def _box_changed(old: Table, section: TableSection, stated: Simulation) -> bool:
    if section.box_size or not (old.curve or (section.periodic == "auto" and "x" in old.roles)):
        return False
    return stated_box(stated, old.column(old.roles["x"]).unit) not in (None, old.box_size)


def _annotate(change: _TableChange, tables: dict[str, Table]) -> None:
    if change.old and (change.plan is None or change.plan.appends):
        revision = annotated(change.old, change.section, tables)
        change.revision = revision if revision != change.old else None
    if plan := change.plan:
        change.plan = replace(plan, draft=replace(plan.draft, table=annotated(change.table, change.section, tables)))


def _simulation(
    path: Path, description: Description, changes: list[_TableChange], has_others: bool
) -> tuple[Simulation, list[str]]:
    """Merge what the files say about the simulation. The description overrides them."""
    for one, other in combinations(changes, 2):
        if found := contradictions(one.run, other.run):
            raise InputError(
                f"{path}: the files of tables.{other.name} ({', '.join(other.section.files)}) seem to be of another "
                f"run than those of tables.{one.name} ({', '.join(one.section.files)}): {'; '.join(found)}. "
                f"{_remedy(one, other)}"
            )
    stated, simulation = description.simulation(), Simulation(description.name)
    for change in changes:
        simulation = merge_simulation(simulation, change.run)
        box = Simulation("", box_size=change.run.box_size, length_unit=change.run.length_unit, hubble=change.run.hubble)
        if found := contradictions(replace(stated, hubble=change.run.hubble or stated.hubble), box):
            raise InputError(
                f"{path}, box_size: in tables.{change.name}, {found[0]}. Correct box_size or, if the files are wrong, "
                "repeat it in that table."
            )
    notes = [f"In {path}, {each} as the files say." for each in contradictions(simulation, stated)]
    simulation = merge_simulation(simulation, stated, overrule=True)
    if known := registry.get_simulation(description.name):
        simulation = replace(simulation, name=known.name)
        if has_others:
            if any(change.old and change.old.box_size != change.table.box_size for change in changes):
                known = without_other_box(known, simulation)
            updated = merge_simulation(known, stated, overrule=True)
            simulation = with_credits(merge_simulation(updated, simulation), stated)
    return simulation, notes


def _remedy(one: _TableChange, other: _TableChange) -> str:
    if shift := snapshot_shift(one.run, other.run):
        return (
            f"But their times agree once the snapshot numbers of tables.{other.name} change by {shift:+}: "
            "add a column snapnum to one of the tables, by an expression."
        )
    return "Describe each run in a file of its own."
