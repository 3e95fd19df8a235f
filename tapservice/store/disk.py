"""How much disk a table takes, before and after it is stored."""

import shutil
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from psycopg2.errors import InsufficientPrivilege

from tapservice.config import get_config
from tapservice.errors import LimitError
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Column, DataType, Partition, Table
from tapservice.store import layout
from tapservice.store.postgres.session import Session, by_shard

_ROW_HEADER_BYTES = 28  # with its pointer in the page
_ENTRY_HEADER_BYTES = 12  # likewise, in an index
_GUESSED_BYTES = 24  # of a text or an array that has not been read yet


def estimate_bytes(table: Table, row_count: int, varying_bytes: int | None = None) -> int:
    """Estimate the size of a table with its indexes. `varying_bytes` is the total of its texts and arrays, if known."""
    columns = {each.name: each for each in layout.physical_columns(table)}
    if table.curve:
        columns |= {name: Column(name, DataType.INTEGER) for name in (*CELL_COLUMNS, KEY_COLUMN)}
    widths = {name: layout.fixed_width(column) for name, column in columns.items()}
    if varying_bytes is None:
        varying_bytes = row_count * _GUESSED_BYTES * list(widths.values()).count(0)
    row = _ROW_HEADER_BYTES + _aligned(sum(widths.values()))
    for index in layout.planned_indexes(table):
        row += _ENTRY_HEADER_BYTES + _aligned(sum(widths.get(name) or _GUESSED_BYTES for name in index))
    return row_count * row + varying_bytes


def _aligned(size: int) -> int:
    return -(-size // 8) * 8


def stored_bytes(table: Table) -> int:
    with closing(Session()) as session:
        return size_of(session, session.leaves(table))


def size_of(session: Session, leaves: Sequence[Partition]) -> int:
    sql = "SELECT sum(pg_total_relation_size(name)) FROM unnest(%s::regclass[]) AS name"
    return sum(int(session.on(shard).value(sql, names)) for shard, names in by_shard(leaves).items())


def check_space(table: Table, row_count: int, *, on_shards: bool = False) -> None:
    """Refuse a load that the disk cannot hold, with the files of its sort. A remote database's disk is unknown."""
    from tapservice.sorting import copies_on_disk  # with Arrow, which `cosmotap tables` can do without

    config = get_config()
    needed = estimate_bytes(table, row_count)
    sorted_bytes = row_count * (8 + sum(layout.fixed_width(each) or _GUESSED_BYTES for each in table.columns))
    copies = copies_on_disk(sorted_bytes, config.memory_mb * 2**20)
    with closing(Session()) as session:
        folder = None if on_shards else _database_folder(session)
    if folder and folder.stat().st_dev == config.home.stat().st_dev:
        needed += sorted_bytes * min(copies, 1)  # a second copy is gone before the table is written
    _require(table, config.home, sorted_bytes * copies)
    _require(table, folder, needed)


def check_database_space(session: Session, table: Table, needed: int) -> None:
    _require(table, _database_folder(session), needed)


def _database_folder(session: Session) -> Path | None:
    if not (config := get_config()).database_url:
        return config.home
    host = session.connection.info.host
    if host.startswith("/") or host in ("localhost", "127.0.0.1", "::1"):
        with suppress(InsufficientPrivilege, OSError):
            if (folder := Path(session.value("SHOW data_directory"))).is_dir():
                return folder
    return None


def _require(table: Table, folder: Path | None, needed: int) -> None:
    if folder and needed > (free := shutil.disk_usage(folder).free):
        raise LimitError(
            f"{table.qualified_name} needs about {in_words(needed)} on the disk that holds {folder}, but only "
            f"{in_words(free)} are free. Free some space, or load fewer columns or snapshots."
        )


def in_words(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:,.{int(size < 100)}f} {unit}"
