"""Checks that the disk has room for a table, and makes some by emptying the trash."""

import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from pathlib import Path

from tapservice.config import get_config
from tapservice.errors import LimitError
from tapservice.metadata import UPLOAD_SCHEMA, USER_SCHEMA, Table
from tapservice.store import layout, trash
from tapservice.store.placement import Placement
from tapservice.store.stores import STORES

logger = logging.getLogger(__name__)

_is_dry_run = ContextVar("is_dry_run", default=False)


def check_space(table: Table, row_count: int, placement: Placement | None = None) -> None:
    """Refuse a load that the disk cannot hold, with the files of its sort. A remote database's disk is unknown."""
    from tapservice.sorting import copies_on_disk  # imports Arrow, which `cosmotap tables` can do without

    config, placement = get_config(), placement or Placement(table)
    sorted_bytes = row_count * (8 + sum(layout.fixed_width(each) or layout.GUESSED_BYTES for each in table.columns))
    copies = copies_on_disk(sorted_bytes, config.memory_mb * 2**20)
    require_space(table, config.home, sorted_bytes * copies)
    needs: list[tuple[Path | None, int]] = [
        (config.home, sorted_bytes * min(copies, 1))
    ]  # a second copy is gone by then
    for store in () if placement.on_shards else map(STORES.__getitem__, placement.sides(row_count)):
        with closing(store.open_writer(temporary=True)) as writer:
            writer.prepare(table, ())
            needs.append((writer.data_folder(), store.estimate_bytes(table, row_count, None)))
    could_shrink = "postgres" in placement.sides(row_count) and config.parquet_folder and not placement.on_shards
    require_total_space(table, needs, " The storage parquet would need less." if could_shrink else "")


def require_total_space(table: Table, needs: Iterable[tuple[Path | None, int]], advice: str = "") -> None:
    """Check the bytes that each folder must take, and add up those that share a disk."""
    totals: dict[int, tuple[Path, int]] = {}
    for folder, size in needs:
        if folder:
            device = folder.stat().st_dev
            totals[device] = folder, size + totals.get(device, (folder, 0))[1]
    for folder, size in totals.values():
        require_space(table, folder, size, advice)


def require_space(table: Table, folder: Path | None, needed: int, advice: str = "") -> None:
    if folder and needed > (free := _free_bytes(table, folder, needed)):
        raise LimitError(
            f"{table.qualified_name} needs about {format_size(needed)} on the disk that holds {folder}, but only "
            f"{format_size(free)} are free. Free some space, or load fewer columns or snapshots.{advice}"
        )


@contextmanager
def sparing_trash(is_dry_run: bool) -> Iterator[None]:
    """In a dry run, checks count on the trash as a real one would, but leave it as it is."""
    token = _is_dry_run.set(is_dry_run)
    try:
        yield
    finally:
        _is_dry_run.reset(token)


def _free_bytes(table: Table, folder: Path, needed: int) -> int:
    """Empty the trash for an operator's table, if that makes enough room. A user's upload must not be able to."""
    free = shutil.disk_usage(folder).free
    if needed <= free or table.schema in ("", USER_SCHEMA, UPLOAD_SCHEMA):
        return free
    chosen = trash.oldest_freeing(folder, needed - free)
    if needed > (possible := free + sum(size for _, size in chosen)):
        return free
    drops = [drop for drop, _ in chosen]
    if _is_dry_run.get():
        names = ", ".join(map(str, drops))
        logger.warning(
            "(Dry run) %s would be deleted from the trash, to make room for %s.", names, table.qualified_name
        )
        return possible
    trash.empty_early(drops, f"{table.qualified_name} needs the room")
    return shutil.disk_usage(folder).free


def format_size(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:,.{int(size < 100)}f} {unit}"
