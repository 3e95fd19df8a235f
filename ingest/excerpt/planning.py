"""Which rows each table gives to an excerpt, decided from kinds, roles and foreign keys alone."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.regions import is_placed
from tapservice.metadata import Table, TableKind
from tapservice.store.layout import is_number

MOST_LOOK_UP_ROWS = 1000


@dataclass(frozen=True)
class Link:
    """A row is kept if its `columns` equal the `other_columns` of a row that is kept of `other`."""

    columns: tuple[str, ...]
    other: Table
    other_columns: tuple[str, ...]


@dataclass(frozen=True)
class Cut:
    """A table gives its rows in the region, those that its links reach, and then the rest of their trees."""

    table: Table
    links: tuple[Link, ...] = ()
    whole: bool = False  # it gives all its rows, though tables that are linked to it follow only those above

    @property
    def is_withheld(self) -> bool:
        return not (self.whole or self.links or is_placed(self.table))


def plan_cuts(tables: Sequence[Table], whole: Collection[str]) -> list[Cut]:
    """Return a cut for each table, after those of the tables that its links lead to."""
    look_ups = [each.name for each in tables if _is_look_up(each, tables)]
    waiting = [each for each in tables if each.name not in look_ups]
    cuts = [Cut(each) for each in waiting if is_placed(each) and each.kind in (TableKind.HALOES, TableKind.GALAXIES)]
    while waiting := [each for each in waiting if all(each is not cut.table for cut in cuts)]:
        if not (cut := _next_cut(waiting, [each.table for each in cuts])):
            break
        cuts.append(cut)
    cuts += [Cut(each) for each in tables if all(each is not cut.table for cut in cuts)]
    return [replace(cut, whole=cut.table.name in (*look_ups, *whole)) for cut in cuts]


def _next_cut(waiting: Sequence[Table], decided: Sequence[Table]) -> Cut | None:
    """What belongs to haloes comes before particles, so that a table of members follows its groups alone."""
    dependents = [each for each in waiting if not is_placed(each) and any(links_from(each, decided))]
    if dependents:
        table = min(dependents, key=lambda each: any(link.other is not each for link in links_from(each, dependents)))
        return Cut(table, tuple(links_from(table, decided)))
    if particles := [each for each in waiting if is_placed(each)]:
        table = min(particles, key=lambda each: (each.kind is TableKind.PARTICLES, each.row_count))
        links = *links_from(table, decided), *_links_to(table, decided)
        return Cut(table, tuple(_in_every_snapshot(table, link) for link in links))
    return next((Cut(each, links) for each in waiting if (links := tuple(_links_to(each, decided)))), None)


def links_from(table: Table, others: Sequence[Table]) -> Iterator[Link]:
    """Yield the table's foreign keys to the others. One that no longer fits its target, since replaced, is left out."""
    for key in table.foreign_keys:
        for other in others:
            is_target = other.name.lower() == key.target_table.lower()
            if is_target and _kinds(table, key.columns) == _kinds(other, key.target_columns):
                yield Link(key.columns, other, key.target_columns)


def _kinds(table: Table, names: Sequence[str]) -> list[str | None]:
    """Return what each column can be compared with."""
    kinds = {each.name: "number" if is_number(each) else each.sql_type for each in table.columns}
    return [kinds.get(name) for name in names]


def _links_to(table: Table, others: Sequence[Table]) -> Iterator[Link]:
    for other in others:
        for link in links_from(other, [table]):
            yield Link(link.other_columns, other, link.columns)


def _in_every_snapshot(particles: Table, link: Link) -> Link:
    """Keep a member at all times, so that following it back finds as much as in the whole."""
    if particles.source_id and link.other.source_id and link.columns == (particles.roles.get("id"),):
        return Link((particles.source_id,), link.other, (link.other.source_id,))
    return link


def _is_look_up(table: Table, tables: Sequence[Table]) -> bool:
    """Whether it is a short list that many rows refer to, and not more about the haloes themselves."""
    if table.name.lower() == REDSHIFTS:
        return True
    if table.row_count > MOST_LOOK_UP_ROWS or table.tree or set(table.roles) - {"id", "snapshot"}:
        return False
    if any(link.other.name.lower() != REDSHIFTS for link in links_from(table, tables)):
        return False
    return any(link.other.row_count >= 2 * table.row_count for link in _links_to(table, tables))
