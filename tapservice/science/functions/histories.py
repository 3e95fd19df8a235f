"""Defines sim_histories, which follows haloes back along their main branches."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tapservice.metadata import Column, DataType, Table
from tapservice.metadata.descriptions import completeness_note
from tapservice.science.functions.added_columns import AddedColumns
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.tree_reader import Mergers, TreeReader, find
from tapservice.science.functions.tree_rows import tree_rows

BRANCH_ROWS = 2**21  # that are held at a time
_BYTES_PER_BRANCH_ROW = 80
_SECONDS_PER_BRANCH_ROW = 2e-7
_PIECE_ROWS = 2**18


@register
class Histories(TableFunction):
    forms = ("sim_histories(nodes TABLE)", "sim_histories(nodes TABLE, tree VARCHAR)")
    own_columns = ("z_half", "peak_mass", "z_peak", "z_infall", "z_major_merger")
    is_repeatable = True
    extends = "nodes"
    description = (
        "Adds to rows of a merger-tree table their peak mass, and the redshifts of half that mass, of the peak, of "
        "infall and of the last major merger. For an upload, tree names that table, as 'SIM.TABLE'."
    )

    def __init__(self, call: Arguments) -> None:
        self.branch_rows = BRANCH_ROWS
        table, self.node = tree_rows(call)
        self.snapshot = call.table("nodes").take_beside(self.node, "snapshot")
        self.reader, self.reads = _reader(call, table), (table,)
        self.added = _columns(table.column(table.roles["mass"]))
        self.rows = AddedColumns(call, "nodes", self.added)
        simulation = call.catalog.simulation(table.schema)
        self.result = replace(
            self.rows.table,
            description=f"Histories of {table.roles['mass']} along the main branches of {table.qualified_name}, at its "
            "snapshots and without interpolation, as consistent-trees defines them. A merger is major if a distinct "
            "halo joins with more than 0.3 / 1.3 of the joint mass.",
            hubble=simulation.hubble if simulation else None,
            mock=self.rows.table.mock or table.mock,
            snapshots=table.snapshots if call.table("nodes").may_mix_snapshots() else (),
            source_simulation=table.schema,
            source_table=table.name,
        )

    def size(self, rows: Mapping[str, float]) -> Size:
        return self._size(rows["nodes"], rows["nodes"])

    def compute(self, run: Run) -> Iterator[Piece]:
        rows = run.table("nodes")
        if rows[self.node.name].null_count:
            raise run.error(
                f"Some of the nodes have NULL as their {self.reader.tree.node}, as after an outer join. Leave them out."
            )
        if self.snapshot and self.result.box_size:
            run.note_snapshots(rows[self.snapshot.name].unique().drop_null().to_pylist())
        ids, places = np.unique(np.asarray(rows[self.node.name]).astype(np.int64), return_inverse=True)
        if not len(ids):
            return
        found = self._histories(run, ids)
        if len(broken := ids[np.isnan(found[:, 1])]):
            run.warn(
                f"{self.reader.table.qualified_name} lacks rows, masses or redshifts on the main branches of "
                f"{len(broken):,} of the {len(ids):,} nodes, such as {broken[0]}. Their histories are NULL."
            )
        for start in range(0, len(places), _PIECE_ROWS):
            values = found[places[start : start + _PIECE_ROWS]].T.copy()
            added = {column.name: each for column, each in zip(self.added, values, strict=True)}
            yield self.rows.passed(rows.slice(start, _PIECE_ROWS)) | added

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.histories import Branches, histories

        row = np.zeros(1, np.int64)
        histories(Branches(np.ones(1), np.ones(1), np.zeros(1, bool), np.ones(1)), row, row)

    def _size(self, nodes: float, branch_rows: float) -> Size:
        memory = nodes * (100 + 4 * len(self.rows.names)) + min(branch_rows, self.branch_rows) * _BYTES_PER_BRANCH_ROW
        what = f"the histories of {nodes:,.0f} nodes, with at least {branch_rows:,.0f} rows on their main branches"
        return Size(what, memory, branch_rows * _SECONDS_PER_BRANCH_ROW, nodes, "Take fewer nodes.")

    def _histories(self, run: Run, ids: NDArray[np.int64]) -> NDArray[np.float64]:
        known, leaves = self.reader.main_leaves(run, ids)
        if len(missing := ids[~find(known, ids)[1]]):
            raise run.error(
                f"{self.reader.table.qualified_name} lacks {len(missing):,} of the {len(ids):,} nodes, such as the "
                f"{self.reader.tree.node} {missing[0]}. Check that they are ids of that table, as it is now."
            )
        # The branches of several nodes may overlap, and are read once.
        reach = np.maximum.accumulate(np.maximum(leaves, ids))
        starts = np.flatnonzero(np.append(True, ids[1:] > reach[:-1]))
        ends = np.append(starts[1:], len(ids))
        ranges = pa.table({"low": ids[starts], "high": reach[ends - 1]})
        rows_so_far = np.cumsum(reach[ends - 1] - ids[starts] + 1.0)
        run.expect(self._size(len(ids), rows_so_far[-1]))

        mergers = self.reader.major_mergers(run, ranges)  # all at once, since a subhalo may lie in any tree
        found = np.empty((len(ids), len(self.added)))
        firsts = np.unique(rows_so_far // self.branch_rows, return_index=True)[1].tolist()
        for first, stop in zip(firsts, [*firsts[1:], len(starts)], strict=True):
            part = slice(starts[first], ends[stop - 1])
            found[part] = self._along(run, ranges.slice(first, stop - first), ids[part], leaves[part], mergers)
            run.progress(rows_so_far[stop - 1] / rows_so_far[-1])
        return found

    def _along(self, run: Run, ranges: pa.Table, ids: NDArray, leaves: NDArray, mergers: Mergers) -> NDArray:
        """Return the histories of the nodes in some ranges. They are NaN where a branch is not all there."""
        from tapservice.science.kernels.histories import Branches, histories

        nodes = self.reader.branches(run, ranges)
        merger_redshift = np.full(len(nodes.ids), np.nan)
        here = slice(np.searchsorted(mergers.ids, nodes.ids[0]), np.searchsorted(mergers.ids, nodes.ids[-1], "right"))
        np.fmin.at(merger_redshift, np.searchsorted(nodes.ids, mergers.ids[here]), mergers.redshift[here])
        first, last = np.searchsorted(nodes.ids, ids), np.searchsorted(nodes.ids, np.maximum(leaves, ids), "right") - 1
        found = histories(Branches(nodes.mass, nodes.redshift, nodes.is_subhalo, merger_redshift), first, last)
        usable = np.append(0, np.cumsum(np.isfinite(nodes.mass) & np.isfinite(nodes.redshift)))
        found[(usable[last + 1] - usable[first] != leaves - ids + 1) | nodes.has_progenitor[last]] = np.nan
        return found


def _reader(call: Arguments, table: Table) -> TreeReader:
    """Refuse a table that cannot give histories, and warn of what it cannot tell."""
    assert table.tree
    name, mass = table.qualified_name, table.role("mass")
    if not mass or mass.unit.startswith("log("):
        problem = f"has the logarithm {mass.name} as its mass" if mass else "has no column with the role mass"
        raise call.error(f"{name} {problem}, so its histories cannot be found. Its publisher can name one.", "nodes")
    simulation = call.catalog.simulation(table.schema)
    known = {each.snapnum: each.zred for each in (simulation.snapshots if simulation else ()) if each.zred is not None}
    times = [each.name for each in table.columns if each.time]
    lacking = [number for number in table.snapshots if number not in known]
    if not times and len(lacking) == len(table.snapshots):
        raise call.error(
            f"The redshifts of the rows of {name} are not known, and histories need them. Its publisher can give the "
            "table a snapshot column, and the simulation a list of its snapshots.",
            "nodes",
        )
    clock = times[0] if times and (lacking or not table.snapshots) else table.roles["snapshot"]
    reader = TreeReader(table, table.tree, clock, known)
    if "host" not in table.roles:
        call.warn(f"{name} names no hosts, so all its haloes count as distinct, and z_infall is NULL.", "nodes")
    elif not reader.host_key:
        call.warn(f"The hosts that {name} names are not its rows, so z_major_merger misses subhaloes.", "nodes")
    if not table.completeness.is_whole:
        call.warn(f"{completeness_note(table)} z_major_merger misses the haloes that it lacks.", "nodes")
    return reader


def _columns(mass: Column) -> tuple[Column, ...]:
    def redshift(name: str, description: str) -> Column:
        return Column(name, DataType.DOUBLE, "", "src.redshift", description, a_exponent=0)

    kind = mass.type if mass.type.is_float else DataType.DOUBLE
    peak = f"Highest {mass.name} on the main branch, this node's included"
    return (
        redshift(
            "z_half",
            "Redshift of the highest mass before the branch first had half of peak_mass; NULL if it began with that",
        ),
        Column("peak_mass", kind, mass.unit, "phys.mass;stat.max", peak, a_exponent=mass.a_exponent),
        redshift("z_peak", "Redshift at which peak_mass was first reached"),
        redshift(
            "z_infall",
            "Redshift at which a subhalo was last distinct; NULL for a distinct halo, or if its branch never was",
        ),
        redshift("z_major_merger", "Redshift of the last merger of a ratio above 0.3; NULL if the branch has had none"),
    )
