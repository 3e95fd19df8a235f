"""All of a load that comes before the first row is stored: reading, checking and numbering."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ingest.loader import appending
from ingest.loader.box import find_box, position_unit
from ingest.loader.completeness import with_completeness
from ingest.loader.definition import TreeColumns, define_table, keeping
from ingest.loader.meaning import with_meaning
from ingest.loader.oddities import naming_notes, oddities
from ingest.loader.reshape import (
    TREE_SNAPNUM,
    renamed,
    sampled,
    unprefixed_names,
    with_a_exponents,
    with_expression,
    with_masses,
    with_snapnum,
)
from ingest.loader.roles import find_column, with_roles
from ingest.loader.survey import Survey, survey
from ingest.loader.times import with_times
from ingest.options import Options
from ingest.readers import open_source
from ingest.readers.opening import rough_shape
from ingest.readers.sources import SNAPNUM
from ingest.source import Source
from ingest.spill import Scratch, release_memory
from ingest.trees.forest import Census, Forest, number_afresh
from ingest.trees.inherited import NotDepthFirstError, keep_ids
from tapservice.catalog import registry
from tapservice.catalog.derived import REDSHIFTS
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType, Simulation, Table
from tapservice.space.curves import DEFAULT_CURVE
from tapservice.store import Draft, check_shards, check_space
from tapservice.store.simulations import merge_snapshots, snapshot_shift

RENUMBER = (
    "Add --renumber to number all the table's trees afresh, which changes published ids, "
    "or load all the files with --replace."
)


@dataclass(frozen=True)
class Plan:
    draft: Draft
    run: Simulation  # what the files say, with the box that was settled on
    appends: bool  # else the draft is the whole table
    new_rows: int
    trees: Census | None
    notes: tuple[str, ...]


def plan_load(
    scratch: Scratch, simulation: str, name: str, paths: Sequence[Path], options: Options, old: Table | None
) -> Plan:
    """Plan a table, or rows to add to `old`. The plan can be carried out once, while `scratch` lasts."""
    if old:
        options = appending.inherit(options, old)
    on_shards = bool(options.shards or (old and old.shards))
    is_whole = options.keep is None
    if is_whole and not options.sample:  # parsing text takes long, and disk of its own
        width, length = rough_shape(paths, options.format, options.text)
        narrowest = tuple(Column(f"c{place}", DataType.REAL) for place in range(width))
        check_space(Table(simulation, name, narrowest), length, on_shards=on_shards)
    opened = open_source(
        paths,
        format=options.format,
        part=options.part,
        snapnum=options.snapnum,
        snapnum_from_names=options.snapnum_from_names,
        options=options.text,
        memory_mb=scratch.reading_mb,
        published=old,
    )
    given = scratch.enter_context(opened)
    known = options.simulation or registry.get_simulation(simulation) or Simulation(simulation)
    if counting := not old and _snapnum_as_known(given, options, known):
        options = replace(options, expressions={SNAPNUM.name: counting, **options.expressions})
    source = _shaped(given, options, name)
    new_rows, notes = source.row_count, [*source.notes, *naming_notes(source, paths, options)]
    if counting:
        notes.append(f"snapnum is {counting}, as the other snapshots of {simulation} are counted from another start.")
    box_size = find_box(simulation, source, options)
    if old:
        appending.check_roles(source, old)
    check_shards(outline := define_table(simulation, name, source, 0), options.shards)
    check_space(outline if is_whole else keeping(outline, set()), source.row_count, on_shards=on_shards)

    found = survey(scratch, source, box_size, old, options.across_gaps)
    snapshots = found.snapshots | set(old.snapshots if old else ())
    has_trees = "descendant" in source.roles and _is_history(source, found, snapshots)
    extended = old
    if old and has_trees and (options.renumber or not old.tree):
        if old.tree:
            notes.append("The published rows were numbered afresh, so their tree ids may have changed.")
        source, old = appending.after_published(old, source), None
        found = survey(scratch, source, box_size, None, options.across_gaps)

    forest = None
    if has_trees or (old and old.tree):
        forest = _number(scratch, source, found, options, old, notes)
        columns = TreeColumns(source, source.links.depth_first if source.links and forest.census.kept else None)
        table = columns.extend(define_table(simulation, name, renamed(source, columns.set_aside), len(snapshots)))
        table, rows = _with_tree_record(table, columns, forest.census, old), columns.rows(forest)
        notes += [f"The source's {was} is kept as {kept}." for was, kept in columns.set_aside.items()]
    else:
        table, rows = define_table(simulation, name, source, len(snapshots)), source.batches()
    curve = (options.curve or DEFAULT_CURVE) if box_size else None
    table = replace(table, box_size=box_size, curve=curve, snapshots=tuple(sorted(found.snapshots)))
    # With these rows, the table is no longer what an earlier description made it.
    table = appending.record(
        table, options=appending.heritage(options), text=appending.text_heritage(given, options), publication={}
    )
    if not table.primary_key:
        table = appending.record(table, loaded=appending.loaded_files(paths, options, old))
    if options.keep is not None:
        table = keeping(table, {find_column(each, table.columns, "keep").name for each in options.keep})
    fullest = max(found.snapshot_rows.values(), default=source.row_count)
    table = with_completeness(replace(table, row_count=new_rows), source, found.occupancy, fullest, extended)
    table = with_meaning(replace(table, row_count=source.row_count), source, found.host_marks, options.stated, extended)
    if box_size and box_size != source.run.box_size and not extended:
        table = appending.record(table, box={"is_the_operators": True})
    check_shards(table, options.shards)
    check_space(table, source.row_count, on_shards=on_shards)

    notes += oddities(source, found, snapshots, box_size, forest.census if forest else None)
    run = replace(_run(source, found, options, box_size or options.box_size), name=simulation)
    release_memory()
    draft = Draft(table, rows, locate=source.locate, shards=options.shards)
    return Plan(draft, run, old is not None, new_rows, forest.census if forest else None, tuple(notes))


def _snapnum_as_known(source: Source, options: Options, known: Simulation) -> str:
    """Return an expression for `snapnum` if the source counts otherwise, as consistent-trees does beside Rockstar."""
    own = source.roles.get("snapshot", TREE_SNAPNUM)
    names = {each.lower() for each in (*(each.name for each in source.columns), *options.expressions)}
    is_settled = options.snapnum is not None or "snapshot" in options.roles or SNAPNUM.name in names
    if is_settled or own.lower() == TREE_SNAPNUM or not (shift := snapshot_shift(known, source.run)):
        return ""
    name = next((new for was, new in options.rename.items() if was.lower() == own.lower()), own)
    is_possible = source.run.snapshots[0].snapnum + shift >= 0 and name.lower() != SNAPNUM.name
    return f"{name} {'+' if shift > 0 else '-'} {abs(shift)}" if is_possible else ""


def _shaped(source: Source, options: Options, table: str) -> Source:
    source = with_times(with_masses(source), {}, short_names=table.lower() == REDSHIFTS)
    if options.strip_prefixes:
        source = renamed(source, unprefixed_names(source))
    names = {find_column(was, source.columns, "rename").name: name for was, name in options.rename.items()}
    source = renamed(source, names)
    folded = [each.name.lower() for each in source.columns]
    if clash := next((name for name in names.values() if folded.count(name.lower()) > 1), None):
        raise InputError(f"rename: two columns would be called {clash}. Choose another name.")
    source = with_a_exponents(source, dict.fromkeys(options.comoving, 1), "--comoving")
    source = with_a_exponents(source, dict.fromkeys(options.physical, 0), "--physical")
    for name, text in options.expressions.items():
        source = with_expression(_with_early_times(source, options), name, text)
    source = with_times(source, options.times)
    # An added snapnum is the remedy for files that count their snapshots from another start.
    roles = {"snapshot": "snapnum", **options.roles} if "snapnum" in options.expressions else options.roles
    settled = with_roles(source, roles, options.ids_restart)
    if source.roles.get("snapshot", settled.roles.get("snapshot")) != settled.roles.get("snapshot"):
        settled = replace(settled, run=replace(settled.run, snapshots=()))
    source = with_snapnum(settled, options.snapnum)
    if options.ids_restart and "snapshot" not in source.roles:
        raise InputError(
            "--ids-restart needs snapshots: add --column snapshot=NAME, --snapnum N or --snapnum-from-names."
        )
    return sampled(source, options.sample) if options.sample else source


def _with_early_times(source: Source, options: Options) -> Source:
    """Mark the times among the columns that there are so far, since expressions build on them."""
    names = {"", *(each.name.lower() for each in source.columns)}
    return with_times(source, {time: name for time, name in options.times.items() if name.lower() in names})


def _is_history(source: Source, found: Survey, snapshots: set[int]) -> bool:
    if "snapshot" in source.roles:
        return len(snapshots) > 1
    restarts = source.links is not None and source.links.ids_restart
    return not restarts and (found.links.descendants_found > 0 or found.links.linked_to_published is not None)


def _number(
    scratch: Scratch, source: Source, found: Survey, options: Options, old: Table | None, notes: list[str]
) -> Forest:
    earlier = appending.recorded(old, "trees")
    if old and (row := found.links.linked_to_published) is not None:
        raise InputError(f"{source.locate(row)}: this row belongs to a tree of {old.qualified_name}. {RENUMBER}")
    own = source.links.depth_first if source.links else None
    if own and not options.renumber and earlier.get("kept", True):
        try:
            return keep_ids(scratch, source, found.links.parents, own)
        except NotDepthFirstError as error:
            notes.append(
                f"{own.node} is not a depth-first rank (see {source.locate(error.row)}), so the trees were numbered "
                "afresh."
            )
    if old and earlier.get("kept", True):
        raise InputError(f"{old.qualified_name} keeps its source's depth-first ids, which these rows lack. {RENUMBER}")
    forest = number_afresh(scratch, source, found.links.parents, earlier.get("count", 0))
    if old and forest.census.step > earlier["step"]:
        raise InputError(f"A new tree has more nodes than the ids of {old.qualified_name} leave room for. {RENUMBER}")
    forest.census.step = earlier.get("step", forest.census.step)
    return forest


def _with_tree_record(table: Table, columns: TreeColumns, census: Census, old: Table | None) -> Table:
    count = census.count + appending.recorded(old, "trees").get("count", 0)
    names = {"added": list(columns.added.values()), "set_aside": columns.set_aside}
    return appending.record(table, trees={"kept": census.kept, "count": count, "step": census.step, **names})


def _run(source: Source, found: Survey, options: Options, box_size: float | None) -> Simulation:
    run = source.run
    if box_size:
        run = replace(run, box_size=box_size, length_unit=position_unit(source, options) or run.length_unit)
    if source.roles.get("snapshot", TREE_SNAPNUM).lower() == TREE_SNAPNUM:
        return replace(run, snapshots=())
    return replace(run, snapshots=merge_snapshots(tuple(found.snapshot_times()), run.snapshots))
