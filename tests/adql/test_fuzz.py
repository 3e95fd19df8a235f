"""Whatever the text, the compiler either raises QueryError or gives SQL that PostgreSQL accepts."""

import json
import random
from contextlib import closing, suppress

import psycopg2
import pytest

from tapservice.adql import compile_query, features
from tapservice.adql.context import Context
from tapservice.adql.syntax import parser
from tapservice.adql.syntax.lexer import tokenize
from tapservice.adql.syntax.parser import parse
from tapservice.db.connections import connect
from tapservice.errors import QueryError
from tapservice.metadata import Catalog, Column, Table
from tests.adql.test_dialects import ACCEPTED, NAMED
from tests.adql.test_errors import MISTAKES
from tests.adql.test_queries import RESULTS
from tests.adql.test_warnings import CAREFUL, MISLEADING
from tests.adql.world import DOUBLE

# The corpus's README explains these: a join without its condition, or a number that touches a name.
MISLABELLED = {70, 72, 73, 76, 136, 187, 200, 223, 229, 65, 232}
VALUES = [
    *("0", "1", "-1", "2.5", "1e300", "-9223372036854775808", "99999999999999999999", "NULL", "TRUE", "''", "'sim'"),
    *("'{0}'", "id", "m", "n", "name", "flag", "v", "seen", "place", "x", "y", "z", "snapnum", "RAND()", "COUNT(*)"),
    *("(SELECT MAX(id) FROM t)", "(n > 1)", "sim_sample(id, 0.5)", "CIRCLE(1, 2, 3)", "POINT(x, y)"),
]
EVERYTHING = "t, (SELECT name FROM u) s, kinds, halos"


@pytest.fixture
def accepts(database):
    """Compile a query and have PostgreSQL plan it. Return whether it compiled."""

    def check(adql, catalog):
        try:
            sql = compile_query(adql, catalog).sql
        except QueryError as error:
            str(error).encode()
            return False
        except Exception as error:
            raise AssertionError(adql) from error
        try:
            # Planning computes constants, and 1 / 0 is a fault of the values rather than of the SQL.
            with suppress(psycopg2.DataError, psycopg2.errors.RaiseException):
                cursor.execute(f"EXPLAIN {sql}")
        except psycopg2.Error as error:
            raise AssertionError(f"{adql}\n{error}") from None
        return True

    with closing(connect()) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        yield check


@pytest.fixture(scope="module")
def corpus(samples):
    return json.loads((samples / "adql" / "queries.json").read_text())


def test_every_valid_query_of_the_ivoa_corpus_parses(corpus):
    refused = set()
    for entry in corpus:
        try:
            parse(Context(entry["query"]))
        except QueryError:
            refused.add(entry["id"])

    assert {entry["id"] for entry in corpus if entry["valid"]} & refused == MISLABELLED


def catalog_that_fits(adql):
    """Make every name in a query both a table and a numeric column of each table."""
    tokens = tokenize(adql)
    words = {token.text.lower(): token.text for token in tokens if token.kind == "NAME"}.values()
    columns = tuple(Column(word, DOUBLE, sql_name=f"c{index}") for index, word in enumerate(words))
    relation = f"(SELECT {', '.join(f'random() AS {column.sql_name}' for column in columns)})"
    schemas = {
        b.text.lower(): a.text for a, dot, b in zip(tokens, tokens[1:], tokens[2:], strict=False) if dot.kind == "."
    }
    return Catalog(
        tables=tuple(Table(schemas.get(each.lower(), "s"), each, columns, relation=relation) for each in words)
    )


def test_the_corpus_gives_sql_or_a_query_error_and_its_invalid_queries_are_refused(corpus, accepts):
    compiled = [entry for entry in corpus if accepts(entry["query"], catalog_that_fits(entry["query"]))]
    # Its README lets a lenient dialect accept most of these; 138 and 273 are sound here, where `top` is a column.
    lenient = {138, 147, 199, 264, 273, 338, 353}

    assert not any(accepts(entry["query"], Catalog()) for entry in corpus)
    assert len(compiled) > 150
    assert {entry["id"] for entry in compiled if not entry["valid"]} <= lenient


def mutate(words, vocabulary, choose):
    words = list(words)
    for _ in range(choose.choice([1, 1, 2, 3])):
        at = choose.randrange(len(words) + 1)
        source = choose.choice(vocabulary)
        start = choose.randrange(len(source) + 1)
        new = choose.choice([[], source[start : start + 1], source[start : start + 4], [choose.choice(VALUES)]])
        words[at : at + choose.choice([0, 1, 1, 1, 3])] = new
    return " ".join(words)


@pytest.mark.parametrize("seed", range(3))
def test_mutated_queries_give_sql_or_a_query_error(world, accepts, seed):
    choose = random.Random(seed)
    queries = [*RESULTS, *RESULTS, *ACCEPTED, *NAMED, *MISTAKES, *MISLEADING, *CAREFUL]
    cut = [[adql[slice(*token.span)] for token in tokenize(adql)] for adql in queries]

    assert sum(accepts(mutate(choose.choice(cut), cut, choose), world.catalog) for _ in range(2000)) > 50


def test_the_parsers_shortcuts_change_no_tree_and_no_error(corpus, monkeypatch):
    def outcome(adql):
        try:
            return repr(parse(Context(adql)))
        except QueryError as error:
            return str(error)

    choose = random.Random(5)
    queries = [*(entry["query"] for entry in corpus), *RESULTS, *ACCEPTED, *MISTAKES]
    cut = [[adql[slice(*token.span)] for token in tokenize(adql)] for adql in queries]
    queries += [mutate(choose.choice(cut), cut, choose) for _ in range(500)]
    quick = list(map(outcome, queries))

    monkeypatch.setattr(parser, "_shortcuts", lambda *arguments: ())
    monkeypatch.setattr(parser, "_leading_names", lambda *arguments: [])

    assert quick == list(map(outcome, queries))


def random_value(choose, depth):
    if not depth or choose.random() < 0.2:
        return choose.choice(VALUES)
    if choose.random() < 0.5:
        function = choose.choice(features.functions())
        count = choose.choice([each for each in range(12) if function.takes(each)][:3])
        form = f"{function.name}({', '.join(['{}'] * count)})"
        form += choose.choice(["", "", " OVER (ORDER BY {})", " FILTER (WHERE {})"]) * (function.kind != "scalar")
    else:
        signs = ["+", "-", "*", "/", "%", "||", "&", "=", "<", "AND", "OR", "LIKE", "IS DISTINCT FROM"]
        types = ["INT", "REAL", "FLOAT", "BOOLEAN", "VARCHAR(3)", "NUMERIC(9, 2)", "TIMESTAMP", "POINT"]
        forms = ["({} BETWEEN {} AND {})", "({} IN ({}, {}))", "({} IN (SELECT {}))", "(- {})", "(NOT {})", "{}[{}]"]
        forms += ["CASE WHEN {} THEN {} ELSE {} END", "CASE {} WHEN {} THEN {} END", "(SELECT {} UNION SELECT {})"]
        forms += [f"({{}} {sign} {{}})" for sign in signs] + [f"CAST({{}} AS {type})" for type in types]
        form = choose.choice(forms)
    return form.format(*(random_value(choose, depth - 1) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(3))
def test_the_binder_catches_every_mistake_of_types_and_grouping(world, accepts, seed):
    choose = random.Random(seed)
    forms = ["SELECT {0} FROM {2}", "SELECT 1 FROM {2} WHERE {0}", "SELECT DISTINCT {0} FROM {2} ORDER BY {0}"]
    forms += ["SELECT {0}, COUNT(*) FROM {2} GROUP BY {1}", "SELECT {0} FROM {2} GROUP BY {0} ORDER BY {1}"]

    def attempt():
        values = (random_value(choose, choose.choice([1, 1, 2])) for _ in range(2))
        return accepts(choose.choice(forms).format(*values, EVERYTHING), world.catalog)

    assert sum(attempt() for _ in range(1500)) > 100


def test_random_characters_give_a_query_error(world, accepts):
    choose = random.Random(0)
    alphabet = "'\"`[]()@#-*/\\.,;e019 \n\t\0é‘\u202e\ud800𝑥{}%"
    texts = ["SELECT " + "".join(choose.choices(alphabet, k=choose.randrange(1, 9))) for _ in range(2000)]

    assert 0 < sum(accepts(text, world.catalog) for text in texts) < 300
