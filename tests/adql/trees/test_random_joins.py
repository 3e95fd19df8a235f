"""Random queries of several tables give the same rows with the rewrites as PostgreSQL gives without them."""

import random
from collections import Counter

from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.metadata import Tree
from tests.adql.trees.grove import numbered_forest, publish, world_of
from tests.engines import on_both_engines
from tests.ingest.loading import new_simulation

SOURCES = [
    *["trees"] * 4,
    "early",
    "nested",
    "joined",
    "(SELECT * FROM trees WHERE snapnum > 3 AND {sure})",
    "(SELECT TOP 40 * FROM trees ORDER BY treeNodeId DESC)",
    "(SELECT DISTINCT treeNodeId, mainLeafId, lastProgId, snapnum FROM trees)",
]
COMMON = """WITH early AS (SELECT * FROM trees WHERE snapnum < 9), nested AS (SELECT * FROM early WHERE snapnum > 1),
    joined AS (SELECT p.* FROM trees h JOIN trees p ON p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId
        WHERE h.snapnum = 8) """
FILTERS = [
    "{a}.snapnum % 2 = 0",
    "{a}.snapnum < 7",
    "{a}.snapnum IS NULL",
    "({sure} OR {a}.snapnum < 0)",
    "{a}.treeNodeId NOT IN (SELECT mainLeafId FROM early WHERE {sure})",
    "({a}.snapnum = 2 OR {a}.treeNodeId IN (SELECT lastProgId FROM trees))",
]


def random_query(chance):
    def within(one, other):
        point, host = chance.sample([one, other], 2)
        end = chance.choice(["mainLeafId", "lastProgId"])
        if chance.random() < 0.2:
            return f"{point}.treeNodeId >= {host}.treeNodeId AND {point}.{end} <= {host}.{end}"
        return f"{point}.treeNodeId BETWEEN {host}.treeNodeId AND {host}.{end}"

    def some_filters(names):
        return [chance.choice(FILTERS).replace("{a}", chance.choice(names)) for _ in range(chance.choice([0, 1, 1, 2]))]

    names, text = ["a"], f"{chance.choice(SOURCES)} a"
    for name in "bcd"[: chance.choice([1, 2, 2])]:
        kind, source = chance.choice(["", "", "LEFT", "LEFT", "RIGHT", "LATERAL"]), chance.choice(SOURCES)
        on = " AND ".join([within(name, chance.choice(names)), *some_filters([*names, name])])
        if kind == "LATERAL":
            text += f" LEFT JOIN LATERAL (SELECT * FROM {source} {name} WHERE {on}) {name} ON 1 = 1"
        else:
            text += f" {kind} JOIN {source} {name} ON {on}"
        names.append(name)
    where = some_filters(names)
    if chance.random() < 0.4:
        inner = " AND ".join([within("e", chance.choice(names)), *some_filters(["e"])])
        where.append(f"{chance.choice(['', 'NOT'])} EXISTS (SELECT 1 FROM {chance.choice(SOURCES)} e WHERE {inner})")
    outputs = ", ".join(f"{name}.treeNodeId" for name in names)
    return f"{COMMON} SELECT {outputs} FROM {text} WHERE {' AND '.join(where) or '1 = 1'}"


@on_both_engines
def test_the_rewrites_never_change_a_result(database, any_way, monkeypatch):
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.large_subqueries._MANY_NUMBERS", 0)
    columns = numbered_forest(6, 60)
    world, chance = world_of(publish(f"{new_simulation()}.trees", columns, tree=Tree())), random.Random(3)
    found = 0
    for _ in range(80):
        text = random_query(chance)
        rewritten = Counter(world.rows(text.format(sure="RAND() < 2")))
        with monkeypatch.context() as patch:
            patch.setattr(POSTGRES, "select_rewrites", [])
            assert rewritten == Counter(world.rows(text.format(sure="1 < 2"), engine="postgres")), text
        found += bool(rewritten)
    assert found > 20
