"""Makes the tables that follow from others and so are never stored: `redshifts`, and views of single snapshots."""

from collections.abc import Sequence
from dataclasses import replace

from tapservice.metadata import Column, DataType, InlineRows, RowBlock, Simulation, Snapshot, SnapshotView, Table

REDSHIFTS = "redshifts"


def derived_tables(simulation: Simulation, stored: Sequence[Table]) -> list[Table]:
    derived = [_snapshot_view(table, each) for table in stored if table.snapshot_views for each in table.snapshots]
    if sources := [table for table in stored if table.snapshots]:
        derived.append(_redshifts(simulation, sources))
    taken = {table.name.lower() for table in stored}
    return [table for table in derived if table.name.lower() not in taken]


def _snapshot_view(table: Table, snapnum: int) -> Table:
    assert table.stored_rows
    return replace(
        table,
        name=f"{table.name}{snapnum}",
        description=f"Snapshot {snapnum} of {table.name}. {table.description}".strip(),
        storage=SnapshotView(table.stored_rows, snapnum),
        row_count=table.row_count // len(table.snapshots),
        snapshots=(snapnum,),
        snapshot_views=False,
        checksum="",
        is_view=True,
    )


def _redshifts(simulation: Simulation, sources: list[Table]) -> Table:
    numbers = {number for table in sources for number in table.snapshots}
    known = {snapshot.snapnum: snapshot for snapshot in simulation.snapshots}
    snapshots = [known.get(number) or Snapshot(number) for number in sorted(numbers | set(known))]
    small = max(abs(snapshot.snapnum) for snapshot in snapshots) < 2**15
    number_type = DataType.SMALLINT if small else DataType.BIGINT
    columns = (
        Column("snapnum", number_type, ucd="time.epoch", description="Number of the snapshot", sql_name="c0"),
        Column("aexp", DataType.REAL, ucd="arith.factor", description="Scale factor", time="aexp", sql_name="c1"),
        Column("zred", DataType.REAL, ucd="src.redshift", description="Redshift", time="zred", sql_name="c2"),
    )
    rows = tuple((each.snapnum, each.aexp, each.zred) for each in snapshots)
    nature = "Synthetic data. " if simulation.synthetic else ""
    return Table(
        simulation.name,
        REDSHIFTS,
        tuple(replace(column, principal=True) for column in columns),
        description=f"{nature}The scale factor and redshift of each snapshot.",
        roles={"snapshot": "snapnum"},
        primary_key=("snapnum",),
        identities=tuple(identity for table in sources for identity in table.identities),
        storage=InlineRows((RowBlock(rows),)),
        row_count=len(snapshots),
        snapshots=tuple(snapshot.snapnum for snapshot in snapshots),
        is_view=True,
    )
