"""Accepts the first release's `relation` and `remote_leaves` in place of a table's `storage`.

Its catalogues, its backups and programs written for it all use them. Type checks keep new code from doing so.
"""

from functools import wraps
from typing import Any

from pydantic import model_validator

from tapservice.errors import CosmotapError
from tapservice.metadata.storage import PostgresStorage


def _relation(table: Any) -> str:
    if table.in_parquet and not table.in_postgres:
        name = table.qualified_name
        raise CosmotapError(
            f"{name} lies only in Parquet files. To give it a relation, run: cosmotap store {name} both"
        )
    return str(table.postgres.relation)


def accepts_relation(table: Any) -> Any:
    initialise = table.__init__

    @wraps(initialise)
    def from_arguments(self: Any, *args: Any, relation: str = "", remote_leaves: Any = (), **fields: Any) -> None:
        if relation:
            fields["storage"] = PostgresStorage(relation, remote_leaves)
        initialise(self, *args, **fields)

    def from_json(cls: type, fields: Any) -> Any:
        if not (isinstance(fields, dict) and fields.get("relation")):
            return fields
        partitions = fields.get("remote_leaves", ())
        return fields | {"storage": {"relation": fields["relation"], "remote_partitions": partitions}}

    table.__init__ = from_arguments
    table._from_json = model_validator(mode="before")(classmethod(from_json))  # type: ignore[arg-type]
    table.relation = property(lambda self: "" if self.storage is None else _relation(self))
    table.remote_leaves = property(lambda self: getattr(self.storage, "remote_partitions", ()))
    table.relation_with = lambda self, snapshots: self.postgres.relation_with(snapshots)
    return table
