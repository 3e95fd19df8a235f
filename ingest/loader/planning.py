"""Plans a load: reads and validates the files and numbers the trees, before any row is stored."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ingest.loader import appending, picking, transforms, unsigned
from ingest.loader.box import find_box, missing_box_warnings, position_unit
from ingest.loader.completeness import with_completeness
from ingest.loader.definition import TreeColumns, define_table, select_columns
from ingest.loader.idle_options import idle_option_warnings
from ingest.loader.meaning import with_meaning
from ingest.loader.provenance import read_provenance, with_provenance
from ingest.loader.relations import with_origin
from ingest.loader.roles import find_column, with_roles, with_times
from ingest.loader.validation import RowStatistics, validate_rows
from ingest.loader.warnings import data_warnings, naming_warnings
from ingest.options import Options
from ingest.readers import open_source
from ingest.readers.opening import estimate_shape
from ingest.readers.sources import SNAPNUM
from ingest.source import Source
from ingest.spill import ScratchSpace, release_memory
from ingest.trees.forest import Forest, TreeSummary, renumber_trees
from ingest.trees.inherited import NotDepthFirstError, keep_ids
from tapservice.catalog import registry
from tapservice.catalog.derived import REDSHIFTS
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType, Simulation, Table
from tapservice.space.curves import DEFAULT_CURVE
from tapservice.store import Draft, Placement, check_shards, check_space, choice_for
from tapservice.store.keys import CellColumns
from tapservice.store.simulations import merge_snapshots, snapshot_shift

_RENUMBER = (
    "Add --renumber to number all the table's trees afresh, which changes published ids, "
    "or load all the files with --replace."
)


@dataclass(frozen=True)
class LoadPlan:
    draft: Draft
    run: Simulation  # what the files say, with the box size that was chosen
    appends: bool  # if not, the draft is the whole table
    new_rows: int
    trees: TreeSummary | None
    notes: tuple[str, ...]
    storage: str  # the kind that the table will have


def plan_load(
    scratch: ScratchSpace, simulation: str, name: str, paths: Sequence[Path], options: Options, old: Table | None
) -> LoadPlan:
    """Plan a table, or rows to add to `old`. The plan can be executed once, while `scratch` is open."""
    asked = options
    if old:
        options = appending.inherit_options(options, old)
    storage = options.storage if old else choice_for(options.storage, None)
    on_shards = bool(options.shards or (old and old.shards))
    placement = Placement(old or Table(simulation, name, ()), storage, on_shards, appends=old is not None)
    placement.check()
    if options.keep is None and not options.sample:  # check early, as parsing text is slow and needs disk space too
        width, length = estimate_shape(paths, options.format, options.text)
        narrowest = tuple(Column(f"c{index}", DataType.REAL) for index in range(width))
        check_space(Table(simulation, name, narrowest), length, placement)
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
    if shifted := not old and _snapnum_expression(given, options, known):
        options = replace(options, expressions={SNAPNUM.name: shifted, **options.expressions})
    large: set[str] = set()
    while True:
        try:
            picker = picking.Picker(given)
            source = _transformed(picker, options, name, large, old)
            box_size, stats = _checked(scratch, Table(simulation, name, ()), source, options, placement, old)
            break
        except unsigned.LargeValuesError as error:
            large.update(error.names)
    new_rows, notes = source.row_count, [*source.notes, *naming_warnings(source, paths, options)]
    if shifted:
        notes.append(f"snapnum is {shifted}, as the other snapshots of {simulation} are counted from another start.")
    notes += missing_box_warnings(source, options, box_size)
    snapshots = stats.snapshots | set(old.snapshots if old else ())
    has_trees = "descendant" in source.roles and _has_merger_trees(source, stats, snapshots)
    extended = old
    if old and has_trees and (options.renumber or not old.tree):
        if old.tree:
            notes.append("The published rows were numbered afresh, so their tree ids may have changed.")
        storage = choice_for(storage, old)
        source = source if options.keep is None else picking.as_published(source, old)
        source, old = appending.with_published_rows(old, source), None
        placement = Placement(define_table(simulation, name, source, 0), storage, bool(options.shards))
        stats = validate_rows(scratch, source, box_size, None, options.across_gaps)

    forest = None
    if has_trees or (old and old.tree):
        forest = _number_trees(scratch, source, stats, options, old, notes)
        columns = TreeColumns(source, source.links.depth_first if source.links and forest.summary.kept else None)
        table = define_table(simulation, name, transforms.renamed(source, columns.set_aside), len(snapshots))
        table, rows = _with_tree_record(columns.extend(table), columns, forest.summary, old), columns.rows(forest)
        notes += [f"The source's {was} is kept as {kept}." for was, kept in columns.set_aside.items()]
    else:
        table, rows = define_table(simulation, name, source, len(snapshots)), source.batches()
    curve = (options.curve or DEFAULT_CURVE) if box_size else None
    table = replace(table, box_size=box_size, curve=curve, snapshots=tuple(sorted(stats.snapshots)))
    # Clear `publication`: with these rows, the table differs from what an earlier description loaded.
    table = with_provenance(table, **appending.options_to_inherit(given, options), publication={})
    if not table.primary_key:
        table = with_provenance(table, loaded=appending.file_fingerprints(given.files, options, old))
    if options.keep is not None:
        table = select_columns(table, picker.kept)
    table = unsigned.with_digit_indexes(table)
    fullest = max(stats.snapshot_rows.values(), default=source.row_count)
    table = with_completeness(replace(table, row_count=new_rows), source, stats.occupancy, fullest, extended)
    table = with_meaning(replace(table, row_count=source.row_count), source, stats.host_marks, options.stated, extended)
    if box_size and box_size != source.run.box_size and not extended:
        table = with_provenance(table, box={"is_the_operators": True})
    _check_width(table, placement, options)
    check_shards(table, options.shards)
    check_space(table, source.row_count, placement)

    trees = forest.summary if forest else None
    notes += data_warnings(source, stats, snapshots, box_size, trees)
    notes += idle_option_warnings(asked, given, source, trees is not None)
    table = with_origin(table, given.files)
    run = replace(_simulation_of(source, stats, options, box_size or options.box_size), name=simulation)
    release_memory()
    draft = Draft(table, rows, locate=source.locate, shards=options.shards, storage=storage)
    return LoadPlan(draft, run, old is not None, new_rows, trees, tuple(notes), placement.kind(source.row_count))


def _checked(
    scratch: ScratchSpace, named: Table, source: Source, options: Options, placement: Placement, old: Table | None
) -> tuple[float | None, RowStatistics]:
    """Find the box, make the checks that are quick, and then check the rows."""
    box_size = find_box(named.schema, source, options)
    if old:
        appending.check_roles(source, old)
    _check_width(outline := define_table(named.schema, named.name, source, 0), placement, options)
    check_shards(outline, options.shards)
    check_space(outline, source.row_count, placement)
    return box_size, validate_rows(scratch, source, box_size, old, options.across_gaps)


def _check_width(table: Table, placement: Placement, options: Options) -> None:
    try:
        placement.check_table(CellColumns(table, ()).table())
    except InputError as error:
        option = 'keep = ["A", "B"]' if options.simulation else "--keep A,B"
        raise InputError(f"{error} Name those to load with {option}, in which * stands for any letters.") from None


def _snapnum_expression(source: Source, options: Options, known: Simulation) -> str:
    """Return an expression for `snapnum` if snapshots are counted from another start, as by consistent-trees."""
    own = source.roles.get("snapshot", transforms.TREE_SNAPNUM)
    names = {each.lower() for each in (*(each.name for each in source.columns), *options.expressions)}
    is_settled = options.snapnum is not None or "snapshot" in options.roles or SNAPNUM.name in names
    if is_settled or own.lower() == transforms.TREE_SNAPNUM or not (shift := snapshot_shift(known, source.run)):
        return ""
    name = next((new for was, new in options.rename.items() if was.lower() == own.lower()), own)
    is_possible = source.run.snapshots[0].snapnum + shift >= 0 and name.lower() != SNAPNUM.name
    return f"{name} {'+' if shift > 0 else '-'} {abs(shift)}" if is_possible else ""


def _transformed(picker: picking.Picker, options: Options, table: str, large: set[str], old: Table | None) -> Source:
    source = with_times(transforms.with_masses(picker.source()), {}, short_names=table.lower() == REDSHIFTS)
    if options.strip_prefixes:
        source = transforms.renamed(source, transforms.unprefixed_names(source))
    names = {find_column(was, source.columns, "rename").name: name for was, name in options.rename.items()}
    source = transforms.renamed(source, names)
    folded = [each.name.lower() for each in source.columns]
    if clash := next((name for name in names.values() if folded.count(name.lower()) > 1), None):
        raise InputError(f"rename: two columns would be called {clash}. Choose another name.")
    source = unsigned.with_digits(source, large, old)
    source = transforms.with_a_exponents(source, dict.fromkeys(options.comoving, 1), "--comoving")
    source = transforms.with_a_exponents(source, dict.fromkeys(options.physical, 0), "--physical")
    for name, text in options.expressions.items():
        source = transforms.with_expression(_with_early_times(source, options), name, text)
    source = with_times(source, options.times)
    # An added snapnum is the remedy for files that count their snapshots from another start.
    roles = {"snapshot": "snapnum", **options.roles} if "snapnum" in options.expressions else options.roles
    roles = {role: unsigned.as_in_the_files(name, source) for role, name in roles.items()}
    settled = unsigned.with_signed_ids(source, lambda each: with_roles(each, roles, options.ids_restart), old)
    if source.roles.get("snapshot", settled.roles.get("snapshot")) != settled.roles.get("snapshot"):
        settled = replace(settled, run=replace(settled.run, snapshots=()))
    words = set(
        re.findall(r"\w+", " ".join([*options.expressions.values(), settled.roles.get("snapshot", "")]).lower())
    )
    inputs = {place for place, each in enumerate(source.columns) if each.name.lower() in words}
    source = transforms.with_snapnum(settled, options.snapnum)
    if options.ids_restart and "snapshot" not in source.roles:
        raise InputError(
            "--ids-restart needs snapshots: add --column snapshot=NAME, --snapnum N or --snapnum-from-names."
        )
    if not options.simulation:  # a description labels its columns afterwards, in a way that it can undo
        source = picking.with_units(source, options.units, old)
    if options.keep is not None:
        source = picker.narrowed(source, options.keep, inputs, old)
    return transforms.sampled(source, options.sample) if options.sample else source


def _with_early_times(source: Source, options: Options) -> Source:
    """Mark the times among the columns that there are so far, since expressions build on them."""
    names = {"", *(each.name.lower() for each in source.columns)}
    return with_times(source, {time: name for time, name in options.times.items() if name.lower() in names})


def _has_merger_trees(source: Source, stats: RowStatistics, snapshots: set[int]) -> bool:
    if "snapshot" in source.roles:
        return len(snapshots) > 1
    restarts = source.links is not None and source.links.ids_restart
    return not restarts and (stats.links.descendants_found > 0 or stats.links.linked_to_published is not None)


def _number_trees(
    scratch: ScratchSpace, source: Source, stats: RowStatistics, options: Options, old: Table | None, notes: list[str]
) -> Forest:
    earlier = read_provenance(old, "trees")
    if old and (row := stats.links.linked_to_published) is not None:
        raise InputError(f"{source.locate(row)}: this row belongs to a tree of {old.qualified_name}. {_RENUMBER}")
    own = source.links.depth_first if source.links else None
    if own and not options.renumber and earlier.get("kept", True):
        try:
            return keep_ids(scratch, source, stats.links.parents, own)
        except NotDepthFirstError as error:
            notes.append(
                f"{own.node} is not a depth-first rank (see {source.locate(error.row)}), so the trees were numbered "
                "afresh."
            )
    if old and earlier.get("kept", True):
        raise InputError(f"{old.qualified_name} keeps its source's depth-first ids, which these rows lack. {_RENUMBER}")
    forest = renumber_trees(scratch, source, stats.links.parents, earlier.get("count", 0))
    if old and forest.summary.step > earlier["step"]:
        raise InputError(f"A new tree has more nodes than the ids of {old.qualified_name} leave room for. {_RENUMBER}")
    forest.summary.step = earlier.get("step", forest.summary.step)
    return forest


def _with_tree_record(table: Table, columns: TreeColumns, summary: TreeSummary, old: Table | None) -> Table:
    count = summary.count + read_provenance(old, "trees").get("count", 0)
    names = {"added": list(columns.added.values()), "set_aside": columns.set_aside}
    return with_provenance(table, trees={"kept": summary.kept, "count": count, "step": summary.step, **names})


def _simulation_of(source: Source, stats: RowStatistics, options: Options, box_size: float | None) -> Simulation:
    run = source.run
    if box_size:
        run = replace(run, box_size=box_size, length_unit=position_unit(source, options) or run.length_unit)
    if source.roles.get("snapshot", transforms.TREE_SNAPNUM).lower() == transforms.TREE_SNAPNUM:
        return replace(run, snapshots=())
    return replace(run, snapshots=merge_snapshots(tuple(stats.snapshot_times()), run.snapshots))
