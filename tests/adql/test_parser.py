"""Keywords as names, the fast path for lists of constants, and parsing in several threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tapservice.adql.context import Context
from tapservice.adql.syntax.parser import parse
from tapservice.errors import QueryError


def select(text):
    return parse(Context(text)).query.body


@pytest.mark.parametrize("word", ["order", "group", "fetch", "first", "end"])
@pytest.mark.parametrize(
    "tables", ["a JOIN b {} ON x", "a JOIN (SELECT 1) {} USING (x)", "(a CROSS JOIN b {})", "a NATURAL JOIN b AS {}"]
)
def test_a_keyword_is_an_alias_where_it_could_not_be_a_keyword(tables, word):
    [join] = select(f"SELECT 1 FROM {tables.format(word)}").tables

    assert join.right.alias.text == word


def test_trying_an_alias_as_a_keyword_leaves_the_expression_before_it_intact():
    [item] = select("SELECT a OR b OR c desc").items

    assert (len(item.expr.operands), item.alias.text) == (3, "desc")


@pytest.mark.parametrize("values", ["1, -2, 'a', - 3.5, 4", "1, 2 + 3, 4, 'a' 'b', NULL", "1, 2, (SELECT 3)"])
def test_a_list_of_constants_has_the_same_nodes_as_any_other_list(values):
    in_list = select(f"SELECT x IN ({values})").items[0].expr.operands[1:]
    arguments = select(f"SELECT func ({values})").items[0].expr.args

    assert repr(in_list) == repr(arguments)


def test_a_function_called_in_takes_constants():
    assert len(select("SELECT t.in(1, 2, 3)").items[0].expr.args) == 3


def test_an_error_after_a_list_of_constants_points_at_its_token():
    with pytest.raises(QueryError, match=r"column 20: unexpected \)\. Expected a column or a value"):
        select("SELECT x IN (1, 2, )")


def test_threads_get_the_trees_of_their_own_queries():
    queries = [f"SELECT {', '.join([f'c{number} first'] * 300)} FROM t" for number in range(16)]

    with ThreadPoolExecutor(8) as pool:
        trees = list(pool.map(select, queries))

    assert repr(trees) == repr(list(map(select, queries)))


def test_an_error_after_a_lone_item_of_a_list_offers_what_it_would_after_any_value():
    def offered(query):
        with pytest.raises(QueryError) as caught:
            parse(Context(query))
        return str(caught.value).splitlines()[0].partition(": ")[2]

    assert offered("SELECT CAST(x) FROM t") == offered("SELECT CAST(+x) FROM t")
    assert "operand" not in offered("SELECT f(a, FROM t").lower()
