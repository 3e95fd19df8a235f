"""What PostgreSQL itself says that a query cost it."""

from contextlib import closing

from tapservice.adql import compile_query
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.postgres.connections import connect_reader


def rows_handled(adql, work_mem="64MB"):
    return rows_handled_by_sql(compile_query(adql, catalog_for(OPERATOR)).sql, work_mem)


def rows_handled_by_sql(sql, work_mem="64MB"):
    """Count the rows that all steps of the plan gave or rejected."""

    def count(node):
        own = node["Actual Rows"] + sum(rows for key, rows in node.items() if key.startswith("Rows Removed"))
        return own * node["Actual Loops"] + sum(map(count, node.get("Plans", [])))

    with closing(connect_reader()) as connection, connection.cursor() as cursor:
        cursor.execute("SET statement_timeout = '60s'; SET work_mem = %s", [work_mem])
        cursor.execute(f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {sql}")
        return count(cursor.fetchone()[0][0]["Plan"])
