"""Each kind of query reads few row groups, and gives what PostgreSQL gives."""

from collections import Counter
from pickle import dumps

import numpy as np
import pytest

from tapservice.engine.execution import plan_query
from tests.adql.pruning.conftest import GROUP, HALOS, MEMBERS
from tests.adql.pruning.counting import rows_read
from tests.adql.trees.grove import world_of
from tests.publishing import publish

ID = 2**53
ONE = HALOS // GROUP // 10  # the row groups of one snapshot
ALL = HALOS // GROUP
HEAVIEST = "(SELECT TOP 2 * FROM halos ORDER BY mass DESC)"


def check(world, text, **most_groups):
    rows, read = rows_read(world, text)
    assert Counter(rows) == Counter(world.rows(text, engine="postgres"))
    assert rows, "an empty answer would prove little"
    assert {name: read[name] / GROUP for name in most_groups if read[name] > most_groups[name] * GROUP} == {}


@pytest.mark.parametrize(
    ("condition", "groups"),
    [
        ("snapnum = 3", ONE),
        ("3 > snapnum AND snapnum > 1.5", ONE),
        ("snapnum IN (1, 8, NULL)", 2 * ONE),
        ("snapnum NOT IN (0, 1, 2, 3, 4, 5, 6, 7, 8)", ONE),
        ("NOT (snapnum <> 3 OR age > -70)", 2),
        ("snapnum NOT BETWEEN 1 AND 9", ONE),
        (f"id = {ID + 1001} OR mass > 3.5e14", 2),
        (f"id BETWEEN {ID + 100} AND {ID + 199}", 1),
        (f"(id - {ID}) / 100 = 7", 3),
        ("mass IS NULL", 2),
        ("NOT (np IS NOT NULL)", 4),
        ("LOG10(mass) > 14", 3),
        ("14.5 <= LOG10(mass * 2 / 0.7) - 0.4", 3),
        ("IN_UNIT(mass, 'solMass') > 5e14", 1),
        ("-mass < -1e14", 3),
        ("ABS(age - 100) < 5", 2),
        ("FLOOR(age) = 12", 1),
        ("SQRT(age) < 2", 2),
        ("snapnum = (SELECT MAX(snapnum) FROM halos)", ONE),
    ],
)
def test_conditions_on_constants(cut, condition, groups):
    check(cut, f"SELECT id FROM halos WHERE {condition}", halos=groups)


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("SELECT m FROM (SELECT LOG10(mass) AS m FROM (SELECT * FROM halos) a) b WHERE m > 14", 3),
        ("SELECT * FROM (SELECT snapnum, COUNT(*) AS n FROM halos GROUP BY 1) t WHERE snapnum = 2 AND n > 1", ONE),
        ("SELECT id FROM (SELECT id, mass FROM halos UNION SELECT id + 1, mass FROM halos) t WHERE mass > 1e14", 6),
        (
            "SELECT id FROM (SELECT id, snapnum, RANK() OVER (PARTITION BY snapnum ORDER BY mass) AS r FROM halos) t "
            "WHERE snapnum = 2 AND r = 1",
            ONE,
        ),
        (
            "WITH w AS (SELECT * FROM halos WHERE np > -999) "
            "SELECT a.id FROM w a JOIN w b ON b.id = a.id + 400 WHERE a.snapnum = 1 AND b.snapnum = 2",
            2 * ONE,
        ),
        (
            "WITH w AS (SELECT snapnum, MAX(age) AS age FROM halos GROUP BY 1) "
            "SELECT a.age - b.age FROM w a, w b WHERE a.snapnum = 1 AND b.snapnum = 7",
            2 * ONE,
        ),
        ("SELECT COUNT(*) FROM halos p JOIN halos h ON p.snapnum = h.snapnum WHERE h.snapnum = 5", 2 * ONE),
        ("SELECT COUNT(*) FROM halos p JOIN (SELECT * FROM halos WHERE snapnum = 5) h USING (snapnum)", 2 * ONE),
        ("SELECT COUNT(*) FROM halos p JOIN halos5 h USING (snapnum)", ONE),
        ("SELECT COUNT(*) FROM halos h LEFT JOIN halos p ON p.snapnum = h.snapnum WHERE h.snapnum = 5", 2 * ONE),
        ("SELECT zred FROM redshifts r FULL JOIN halos h ON h.snapnum = r.snapnum WHERE h.mass > 1e14", 3),
        ("SELECT id FROM halos JOIN redshifts USING (snapnum) WHERE zred BETWEEN 1.5 AND 2.5", ONE),
        ("SELECT id FROM halos WHERE snapnum = (SELECT MIN(snapnum) FROM redshifts WHERE zred < 2.5)", ONE),
        (
            "SET @n = (SELECT snapnum FROM redshifts WHERE zred = 0); SELECT id FROM halos WHERE snapnum + 1 = @n",
            ONE,
        ),
        ("SELECT TOP 2 id FROM halos ORDER BY mass DESC", 7),
        ("SELECT TOP 3 id FROM (SELECT * FROM halos WHERE np > -250) t ORDER BY age", 9),
        ("SELECT MAX(mass) FROM halos", 2),
        ("SELECT id FROM halos WHERE mass > (SELECT MAX(mass) FROM halos) / 3", 5),
    ],
)
def test_conditions_reach_the_table(cut, text, groups):
    check(cut, text, halos=groups)


def test_a_view_reads_its_snapshot(cut):
    check(cut, "SELECT id FROM halos5", halos5=ONE)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT m.particle FROM halos h JOIN members m ON m.halo = h.id WHERE h.mass > 1e14",
        "SELECT m.particle FROM halos h LEFT JOIN members m ON m.halo = h.id WHERE h.mass > 1e14",
        f"SELECT m.particle FROM members m RIGHT JOIN {HEAVIEST} h ON m.halo = h.id",
        f"WITH h AS {HEAVIEST} SELECT particle FROM members WHERE halo IN (SELECT id FROM h)",
        "SELECT particle FROM members m WHERE EXISTS (SELECT 1 FROM halos h WHERE h.id = m.halo AND h.mass > 1e14)",
        "SELECT id FROM halos h WHERE mass > 1e14 AND NOT EXISTS (SELECT 1 FROM members WHERE halo "
        "= id AND particle < 0)",
        "SELECT (SELECT SUM(particle) FROM members WHERE halo = h.id) FROM halos h WHERE mass > 1e14",
        f"SELECT f.particle FROM {HEAVIEST} h, "
        "LATERAL (SELECT TOP 1 particle FROM members WHERE halo = h.id ORDER BY particle) f",
        "SELECT n FROM halos h JOIN (SELECT halo, COUNT(*) AS n FROM members GROUP BY 1) m ON halo "
        "= id WHERE mass > 1e14",
        "SELECT particle FROM members JOIN TAP_UPLOAD.picked USING (halo)",
        f"SELECT particle FROM members WHERE halo = {ID + 555} OR halo IN (SELECT halo FROM TAP_UPLOAD.picked)",
        "SELECT particle FROM members WHERE halo = (SELECT TOP 1 id FROM halos ORDER BY mass DESC)",
    ],
)
def test_the_members_of_a_few_haloes(cut, text):
    check(cut, text, members=3, halos=10)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT vx FROM particles p JOIN members m ON m.particle = p.id JOIN halos h ON h.id = "
        "m.halo WHERE mass > 1e14",
        "SELECT vx FROM particles WHERE id IN (SELECT particle FROM members WHERE halo IN (SELECT "
        f"id FROM {HEAVIEST} h))",
        "SELECT vx FROM TAP_UPLOAD.picked u LEFT JOIN members m ON m.halo = u.halo LEFT JOIN "
        "particles p ON p.id = particle",
        "SELECT vx FROM redshifts r, halos h, members m, particles p "
        "WHERE r.zred = 0 AND h.snapnum = r.snapnum AND h.mass > 1e14 AND m.halo = h.id AND p.id = m.particle",
    ],
)
def test_chains_of_ids(cut, text):
    check(cut, text, particles=3, members=3, halos=10)


@pytest.mark.parametrize("end", ["mainLeafId", "lastProgId"])
@pytest.mark.parametrize(
    "text",
    [
        "SELECT p.mass FROM {few} h JOIN trees p ON p.treeNodeId BETWEEN h.treeNodeId AND h.{end}",
        "SELECT p.mass FROM {few} h LEFT JOIN trees p ON p.treeNodeId >= h.treeNodeId AND p.{end} <= h.{end}",
        "SELECT (SELECT COUNT(*) FROM trees p WHERE p.treeNodeId BETWEEN h.treeNodeId AND h.{end}) FROM {few} h",
        "SELECT h.mass FROM {few} p JOIN trees h ON p.treeNodeId BETWEEN h.treeNodeId AND h.{end}",
        "SELECT (SELECT COUNT(*) FROM trees h WHERE p.treeNodeId BETWEEN h.treeNodeId AND h.{end}) FROM {few} p",
        "WITH w AS (SELECT * FROM trees) SELECT p.mass FROM w h JOIN w p "
        "ON p.treeNodeId BETWEEN h.treeNodeId AND h.{end} WHERE h.mass > 99.93",
    ],
)
def test_the_progenitors_and_descendants_of_a_few_haloes(cut, text, end):
    check(cut, text.format(few="(SELECT * FROM trees WHERE mass > 99.93)", end=end), trees=ALL / 3)


def test_a_driver_that_filters_a_whole_table_does_not_read_it_twice(cut):
    text = "SELECT particle FROM halos h JOIN members m ON m.halo = h.id WHERE h.id % 2000 = 17"

    check(cut, text, halos=ALL, members=2)


def test_no_driver_runs_that_would_read_more_than_it_could_save(cut):
    check(cut, "SELECT COUNT(*) FROM members JOIN particles ON id = particle", members=MEMBERS / GROUP, particles=80)


@pytest.mark.parametrize(
    "sample", ["SELECT TOP 2 id FROM halos ORDER BY RAND()", "SELECT TOP 2 id FROM halos ORDER BY snapnum * 0"]
)
def test_the_query_sees_the_same_draw_as_its_driver(cut, sample):
    text = f"WITH s AS ({sample}) SELECT halo FROM s JOIN members ON halo = id WHERE halo IN (SELECT id FROM s)"
    for _ in range(3):
        rows, read = rows_read(cut, text)

        assert list(Counter(rows).values()) == [2, 2]
        assert read["members"] <= 2 * GROUP


def test_a_random_condition_is_left_to_the_query(cut):
    text = "SELECT id, particle FROM halos LEFT JOIN members ON halo = id WHERE mass > 1e14 AND RAND() < 0.7"
    rows = [row for _ in range(8) for row in rows_read(cut, text)[0]]

    assert rows
    assert all(particle is not None for _, particle in rows)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT COUNT(*) FROM particles WHERE vx < 1e9 OR id = (SELECT id FROM TAP_UPLOAD.picked)",
        "SELECT COUNT(*) FROM particles p JOIN TAP_UPLOAD.picked u ON p.id = 7 / (u.id - 5) WHERE u.id > 5",
    ],
)
def test_a_driver_raises_no_error_of_its_own(cut, text):
    check(cut, text)


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT n FROM (SELECT id / 3 AS g, {value} AS n FROM particles WHERE id < 7998 {grouping}) t {picking}"
        for value, grouping in [
            ("10 / (COUNT(*) - 1)", "GROUP BY 1"),
            ("10 / STDDEV_POP(id)", "GROUP BY 1"),
            ("10 / COUNT(*) FILTER (WHERE id % 3 = 0)", "GROUP BY 1"),
            ("10 / (COUNT(*) OVER (PARTITION BY id / 3) - 1)", ""),
        ]
        for picking in ["JOIN TAP_UPLOAD.picked u ON g = u.id + 65", "WHERE g = 70 AND n > 0"]
    ]
    + [
        "SELECT n FROM (SELECT mass, 10 / (SELECT COUNT(*) FROM members WHERE halo = id) AS n FROM halos) t "
        "WHERE LOG10(mass) > 14 AND n > 1",
        "SELECT n FROM halos h CROSS JOIN LATERAL (SELECT 10 / COUNT(*) AS n FROM members WHERE halo = h.id) s "
        "JOIN TAP_UPLOAD.picked u ON u.halo = h.id",
    ],
)
def test_a_group_that_is_read_in_part_causes_no_division_by_zero(cut, text):
    check(cut, text)


@pytest.mark.parametrize("value", ["SUM(particle) / COUNT(*)", "10 / NULLIF(COUNT(*) - 1, 0)"])
def test_a_safe_division_leaves_groups_unread(cut, value):
    groups = f"(SELECT halo, {value} AS n FROM members GROUP BY halo)"

    check(cut, f"SELECT n FROM {groups} m JOIN halos ON id = halo WHERE mass > 1e14", members=3)


@pytest.mark.parametrize(("storage", "rows", "most"), [("parquet", 1_000_000, 300_000), ("postgres", 1000, 15)])
def test_a_plain_top_stops_reading(database, storage, rows, most):
    table = publish(f"cut_{storage}.long", {"n": np.arange(rows)}, stored_in=storage)

    found, read = rows_read(world_of(table), "SELECT n FROM (SELECT * FROM long) t LIMIT 10 OFFSET 5")

    assert found == [(each,) for each in range(5, 15)]
    assert read["long"] <= most


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("SELECT COUNT(*) FROM (SELECT * FROM halos) t", [["snapnum"]]),
        ("SELECT COUNT(*) FROM particles", [["vx"]]),
        ("SELECT id FROM (SELECT *, age * 2 AS twice FROM halos WHERE mass > 1 ORDER BY np) t", [["id", "mass", "np"]]),
        ("SELECT vx FROM (SELECT * FROM particles UNION ALL SELECT id, mass FROM halos) t", [["vx"], ["mass"]]),
        ("SELECT vx FROM (SELECT DISTINCT * FROM particles) t", [["id", "vx"]]),
        ("SELECT 1 FROM particles WHERE EXISTS (SELECT * FROM halos WHERE np > vx)", [["np"], ["vx"]]),
    ],
)
def test_a_scan_has_only_the_columns_that_matter(cut, text, columns):
    scans = plan_query(text, cut.catalog, engine="duckdb").compiled.scans

    assert sorted([each.name for each in scan.columns] for scan in scans) == sorted(columns)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("SELECT id FROM plain WHERE snapnum = 3 AND (LOG10(mass) > 14 OR np IS NULL OR age < -79)", 20),
        ("SELECT p.mass FROM plain p JOIN TAP_UPLOAD.picked u ON p.id = u.halo", 2),
        (
            "SELECT mass FROM plain JOIN particles p ON plain.np BETWEEN p.id * 10 AND p.id * 10 + 1 WHERE p.id < 30",
            240,
        ),
    ],
)
def test_postgresql_hands_over_only_the_rows_that_matter(cut, text, rows):
    check(cut, text, plain=rows / GROUP)


def test_what_a_worker_is_sent_is_small(cut):
    text = "SELECT vx FROM particles p JOIN members m ON m.particle = p.id JOIN halos h ON h.id = m.halo"

    assert len(dumps(plan_query(text, cut.catalog, engine="duckdb").compiled.reading)) < 5000


@pytest.mark.parametrize(
    "text",
    [
        "SELECT (SELECT COUNT(*) + (SELECT COUNT(*) FROM members WHERE halo = h.id) FROM particles p "
        "WHERE p.id = h.id AND p.id = 5) FROM halos h WHERE mass > 1e14",
        "SELECT COUNT(*) FROM redshifts r, LATERAL (SELECT r.snapnum, COUNT(*) FROM members WHERE r.snapnum > 5) s, "
        "halos h WHERE h.snapnum = s.snapnum",
        "SELECT COUNT(*) FROM halos h LEFT JOIN members m ON m.halo = h.id WHERE m.particle IS NULL",
        "SELECT COUNT(*) FROM halos h FULL JOIN members m ON m.halo = h.id WHERE h.np IS NULL OR h.np = 5",
        "SELECT COUNT(*) FROM halos h LEFT JOIN members m ON m.halo = h.id AND h.snapnum = 3",
        "SELECT id FROM (SELECT TOP 500 * FROM halos ORDER BY id) t WHERE snapnum = 1",
        "SELECT r FROM (SELECT snapnum, RANK() OVER (ORDER BY id) AS r FROM halos) t WHERE snapnum = 1",
        "SELECT COUNT(*) FROM particles WHERE id < 50 AND id NOT IN (SELECT np FROM halos)",
        "SELECT COUNT(h.mass) FROM trees p LEFT JOIN (trees h JOIN redshifts r ON r.snapnum = h.snapnum) "
        "ON p.treeNodeId + 1 BETWEEN h.treeNodeId AND h.lastProgId WHERE p.mass > 99",
        "SELECT (SELECT COUNT(*) FROM trees p WHERE p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId) "
        "FROM trees h WHERE h.mass > 99 GROUP BY h.treeNodeId, h.lastProgId",
    ],
)
def test_rows_that_matter_only_indirectly_are_read(cut, text):
    check(cut, text)


def test_explain_counts_each_use_of_a_with_query(cut):
    text = "WITH w AS (SELECT * FROM halos) SELECT 1 FROM w a, w b WHERE a.snapnum = 1 AND b.snapnum > 6"

    first, second = (row[2] for row in cut.rows(f"EXPLAIN {text}", engine="duckdb"))

    assert f"{ONE} of {ALL} row groups" in first
    assert f"{3 * ONE} of {ALL} row groups" in second


@pytest.mark.parametrize(
    "text",
    [
        "SELECT p.mass FROM plain p JOIN TAP_UPLOAD.picked u ON p.id = u.halo",
        "SELECT TOP 5 id FROM plain ORDER BY mass DESC",
        f"SELECT vx FROM {HEAVIEST} h JOIN members m ON m.halo = h.id JOIN particles p ON p.id = m.particle",
    ],
)
def test_a_worker_runs_the_steps_anew_for_each_query(cut, text):
    expected = sorted(cut.rows(text, engine="postgres"))

    assert expected
    assert [sorted(cut.rows(text, engine="duckdb")) for _ in range(2)] == [expected] * 2
