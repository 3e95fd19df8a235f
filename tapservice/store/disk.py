"""Checks that the disk has room for a table."""

import shutil
from contextlib import closing
from pathlib import Path

from tapservice.config import get_config
from tapservice.errors import LimitError
from tapservice.metadata import Table
from tapservice.store import layout
from tapservice.store.stores import store_for


def check_space(table: Table, row_count: int, *, on_shards: bool = False) -> None:
    """Refuse a load that the disk cannot hold, with the files of its sort. A remote database's disk is unknown."""
    from tapservice.sorting import copies_on_disk  # imports Arrow, which `cosmotap tables` can do without

    config, store = get_config(), store_for(table)
    needed = store.estimate_bytes(table, row_count, None)
    sorted_bytes = row_count * (8 + sum(layout.fixed_width(each) or layout.GUESSED_BYTES for each in table.columns))
    copies = copies_on_disk(sorted_bytes, config.memory_mb * 2**20)
    with closing(store.open_writer(temporary=True)) as writer:
        folder = None if on_shards else writer.data_folder()
    if folder and folder.stat().st_dev == config.home.stat().st_dev:
        needed += sorted_bytes * min(copies, 1)  # a second copy is gone before the table is written
    require_space(table, config.home, sorted_bytes * copies)
    require_space(table, folder, needed)


def require_space(table: Table, folder: Path | None, needed: int) -> None:
    if folder and needed > (free := shutil.disk_usage(folder).free):
        raise LimitError(
            f"{table.qualified_name} needs about {format_size(needed)} on the disk that holds {folder}, but only "
            f"{format_size(free)} are free. Free some space, or load fewer columns or snapshots."
        )


def format_size(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:,.{int(size < 100)}f} {unit}"
