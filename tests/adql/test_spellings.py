"""Every operation that the binder can make is spelt by both dialects."""

import re
from pathlib import Path

from tapservice import adql
from tapservice.adql.analysis.formulas import FORMULAS
from tapservice.adql.dialects.duckdb.aggregates import AGGREGATES
from tapservice.adql.dialects.duckdb.emitter import DuckDBEmitter
from tapservice.adql.dialects.postgres.emitter import PostgresEmitter
from tapservice.adql.registry import FUNCTIONS

ON_DUCKDB = {*DuckDBEmitter.operations, *AGGREGATES, *FORMULAS}
ON_POSTGRES = set(PostgresEmitter.operations)
SOURCES = {path: path.read_text() for path in Path(adql.__file__).parent.rglob("*.py")}
# The binder makes these into constants, or into other operations.
REPLACED = {"coord1", "coord2", "ifnull", "iif", "isnull", "log", "mod", "pi", "sim_snapnum", "sim_volume"}


def test_every_named_operation_and_function_is_spelt_twice():
    texts = [text for path, text in SOURCES.items() if "dialects" not in path.parts]
    named = {name for text in texts for name in re.findall(r'\b(?:call|predicate)\(\s*"([^"]+)"', text)}
    functions = {each.name.lower() for each in FUNCTIONS.values()}

    assert {"between_once", "off_the_edge"} < named
    assert (named | functions) - (ON_DUCKDB & ON_POSTGRES) == REPLACED


def test_duckdb_lacks_only_what_the_rewrites_for_postgresql_make():
    rewrites = "".join(text for path, text in SOURCES.items() if path.parts[-3:-1] == ("postgres", "rewrites"))

    assert {name for name in ON_POSTGRES - ON_DUCKDB if f'"{name}"' not in rewrites} == set()
