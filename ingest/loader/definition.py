"""Defines the table for a source: its primary key, indexes, foreign keys and tree columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ingest.loader.assumptions import with_unit_remark
from ingest.loader.links import ids_restart
from ingest.loader.transforms import renames_for_clashes
from ingest.readers.sources import SNAPNUM
from ingest.source import Source
from ingest.trees.forest import Forest
from ingest.trees.inherited import repeated_columns
from ingest.trees.numbering import LINKS
from tapservice.catalog.derived import REDSHIFTS
from tapservice.metadata import Column, DataType, ForeignKey, Table, Tree
from tapservice.metadata.relations import Relations

_TREE_DESCRIPTIONS = {
    "node": "Depth-first id of this node; its subtree lies between this and {last_progenitor}",
    "root": "Id of the root of this node's tree",
    "descendant": "{node} of the descendant; -1 for none",
    "first_progenitor": "{node} of the main progenitor; -1 for none",
    "next_progenitor": "{node} of the next progenitor of the same descendant; -1 for none",
    "main_leaf": "{node} at which this node's main branch ends",
    "last_progenitor": "{node} at which this node's subtree ends",
}
_ROLE_UCDS = {
    "id": "meta.id;meta.main",
    "descendant": "meta.id.assoc",
    "host": "meta.id.parent",
    "snapshot": "time.epoch",
    **{axis: f"pos.cartesian.{axis}" for axis in "xyz"},
    **{angle: f"pos.eq.{angle};meta.main" for angle in ("ra", "dec")},
}
# Among so few snapshots, the index on mass alone soon finds the most massive rows of any one.
_FEW_SNAPSHOTS = 8


def define_table(schema: str, name: str, source: Source, snapshot_count: int) -> Table:
    roles = source.roles
    within = (roles["snapshot"],) if ids_restart(source) else ()
    key = (*within, roles["id"]) if "id" in roles else ()
    indexes = [(*within, roles[role]) for role in ("host", "descendant") if role in roles]
    snapshot = (roles["snapshot"],) if "snapshot" in roles else ()
    indexes += [(*snapshot, each.column) for each in source.references if each.column != roles.get("id")]
    if "mass" in roles:
        indexes.append((roles["mass"],))
        if snapshot_count > _FEW_SNAPSHOTS:
            indexes.append((roles["snapshot"], roles["mass"]))

    keys = []
    if roles.get("snapshot", "").lower() == SNAPNUM.name and name.lower() != REDSHIFTS:
        keys.append(ForeignKey((roles["snapshot"],), REDSHIFTS, (SNAPNUM.name,), "The time of the snapshot"))
    if key and "host" in roles:
        keys.append(ForeignKey((*within, roles["host"]), name, key, "The host"))
    if "descendant" in roles and not within and snapshot_count != 1:
        keys.append(ForeignKey((roles["descendant"],), name, key, "The descendant"))

    ucds = {column: _ROLE_UCDS.get(role, "") for role, column in roles.items()}
    columns = tuple(
        replace(each, ucd=each.ucd or ucds[each.name], principal=True) if each.name in ucds else each
        for each in map(with_unit_remark, source.columns)
    )
    return Table(
        schema,
        name,
        columns,
        description=source.description,
        roles=dict(roles),
        primary_key=key,
        indexes=tuple(dict.fromkeys(indexes)),
        foreign_keys=tuple(keys),
        snapshot_views=name.lower() == "particles" and "snapshot" in roles,
        source_format=source.format,
        row_count=source.row_count,
        relations=Relations(source.subject, source.references),
    )


class TreeColumns:
    """The tree columns that a source has already, those that it gains, and its columns whose names clash with them."""

    def __init__(self, source: Source, own: Tree | None) -> None:
        ours = Tree()
        repeated = repeated_columns(source, own) if own else {}
        present: dict[str, Any] = {
            link: name for link, name in repeated.items() if name.lower() == getattr(ours, link).lower()
        }
        self.tree = replace(ours, **present)
        self.added = {link: getattr(ours, link) for link in LINKS if link not in present}
        self.set_aside = renames_for_clashes(source, list(self.added.values()))
        # In CosmoSim's Rockstar exports the root is named by its id, and not by its rank.
        self._root_is_id = own is not None and bool(own.root) and "descendant" not in repeated

    def extend(self, table: Table) -> Table:
        tree = self.tree
        texts = {link: text.format(**vars(tree)) for link, text in _TREE_DESCRIPTIONS.items()}
        columns = [
            Column(
                name,
                DataType.BIGINT,
                ucd="meta.id" if link == "node" else "meta.id.assoc",
                description=texts[link],
                principal=link == "node",
            )
            for link, name in self.added.items()
        ]
        targets = {link: tree.node for link in LINKS if link != "node"}
        if self._root_is_id:
            targets["root"] = table.roles["id"]
        linked = {key.columns for key in table.foreign_keys}
        keys = [
            ForeignKey((getattr(tree, link),), table.name, (target,), f"The {link.replace('_', ' ')}")
            for link, target in targets.items()
            if (getattr(tree, link),) not in linked
        ]
        return replace(
            table,
            columns=(*table.columns, *columns),
            tree=tree,
            indexes=tuple(dict.fromkeys((*table.indexes, (tree.descendant,), (tree.root,)))),
            foreign_keys=(*table.foreign_keys, *keys),
        )

    def rows(self, forest: Forest) -> Iterator[pa.RecordBatch]:
        for batch, ids in forest.rows_with_ids():
            yield pa.record_batch(
                [*batch.columns, *(getattr(ids, link) for link in self.added)],
                names=[*(self.set_aside.get(name, name) for name in batch.schema.names), *self.added.values()],
            )


def select_columns(table: Table, names: set[str]) -> Table:
    """Leave out the columns that are not named, unless they have a role or hold tree ids."""
    kept = {*names, *table.roles.values(), *(getattr(table.tree, link) for link in LINKS if table.tree)}
    return replace(table, columns=tuple(each for each in table.columns if each.name in kept))
