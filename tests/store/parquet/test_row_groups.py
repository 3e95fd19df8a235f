"""Choosing row groups by their ranges and by indexes, against a test of every row."""

import threading
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pytest

from tapservice.config import get_config
from tapservice.metadata.row_filters import AllOf, AnyOf, InRanges
from tapservice.store.parquet import cache, decoding, indexing
from tests.store.parquet.support import in_parquet, parts, select, values
from tests.store.support import draft_of, halo_draft, halos, publish

pytestmark = pytest.mark.usefixtures("small_groups")


def passes(row, test):
    if isinstance(test, InRanges):
        value = row[test.column]
        return (
            test.or_null if value is None else any(a <= value <= b for a, b in zip(test.lows, test.highs, strict=True))
        )
    return (all if isinstance(test, AllOf) else any)(passes(row, each) for each in test.filters)


def test_random_filters_lose_no_row(sim):
    rng = np.random.default_rng(5)

    def rows(snapshot, count=1500):
        missing = (rng.random(count) < 0.01) | (np.arange(count) // 100 == 3)
        return {
            "row": snapshot * 10_000 + np.arange(count),
            "s": np.full(count, snapshot),
            "id": pa.array(rng.integers(0, 2000, count), mask=missing),
            "wide": rng.integers(-(2**63), 2**63 - 1, count),
            "x": pa.array(np.append(np.sort(rng.normal(size=count - 1)), np.inf), mask=missing),
        }

    fields = {"roles": {"snapshot": "s"}, "indexes": (("id",), ("wide",))}
    first, second = rows(1), rows(2)
    in_parquet(draft_of(first, sim, **fields))
    table = publish(draft_of(second, sim, **fields), append=True)
    stored = [{f"c_{k}": v for k, v in row.items()} for each in (first, second) for row in pa.table(each).to_pylist()]

    def random_filter(depth):
        if depth and rng.random() < 0.6:
            return (AllOf, AnyOf)[rng.integers(2)](tuple(random_filter(depth - 1) for _ in range(rng.integers(4))))
        name = str(rng.choice(["c_s", "c_id", "c_wide", "c_x"]))
        lows = [stored[n][name] or 0 for n in rng.integers(len(stored), size=rng.integers(5))]
        return InRanges(name, lows, [each + int(rng.choice([0, 0, 2, -1])) for each in lows], rng.random() < 0.2)

    skipped = 0
    for _ in range(120):
        groups = select(table, test := random_filter(2))
        found = values(groups, "c_row")
        assert {row["c_row"] for row in stored if passes(row, test)} <= {*found}
        assert found == sorted(found)
        assert len(found) == groups.row_count
        skipped += len(groups) < 15
    assert skipped > 40


@pytest.mark.parametrize("step", [1, 2**50], ids=["dense", "too wide to pack"])
def test_an_index_that_was_sorted_on_disk_gives_just_the_row_groups_of_some_ids(sim, monkeypatch, step):
    config = get_config().model_copy(update={"memory_mb": 1})
    monkeypatch.setattr(indexing, "get_config", lambda: config)
    monkeypatch.setattr(decoding, "BATCH_ROWS", 1000)
    ids = (np.random.default_rng(2).permutation(16_000) - 8000) * step
    table = in_parquet(draft_of({"id": ids}, sim, primary_key=("id",)))

    for rows in ([0], [15_999], [5, 150, 151, 7777]):
        groups = select(table, InRanges("c_id", ids[rows], ids[rows]))
        assert [first for first, _ in groups.numbered()] == sorted({row // 100 * 100 for row in rows})
    assert len(select(table, InRanges("c_id", [8000 * step], [8001 * step]))) == 0
    assert len(select(table, InRanges("c_id", ids, ids))) == 160


def test_only_columns_that_the_order_does_not_serve_get_an_index(sim):
    def indexed(table):
        return {path.name.split(".")[1] for path in parts(table)[0].glob("_index*")}

    assert indexed(in_parquet(halo_draft(halos(2000), sim))) == {"c_haloid"}
    assert indexed(in_parquet(halo_draft(halos(2000), sim, name="u", order=("haloId",)))) == {"c_phkey"}


@pytest.mark.parametrize(
    ("stored", "low", "high", "is_kept"),
    [
        (pa.array([2**62 + 1]), 2**62 + 1, 2**62 + 1, True),
        (pa.array([2**62 + 1]), 2**62, 2**62, False),
        (pa.array([2**62 + 1]), 2.0**62, 2.0**62, True),  # equal as doubles
        (pa.array([2**63 - 1]), 2.0**63, np.inf, True),
        (pa.array([-(2**63)]), -(10**30), -(2**63), True),
        (pa.array([3], pa.int16()), 2.5, 1e300, True),
        (pa.array([3]), 3.1, 3.9, False),
        (pa.array([3]), np.nan, np.nan, True),
        (pa.array([0.1], pa.float32()), 0.1, 0.1, True),
        (pa.array([0.1], pa.float32()), 0.1001, 1e300, False),
        (pa.array([2.0**62]), 2**62 + 1, 2**62 + 1, True),
        (pa.array([np.inf]), 1e308, np.inf, True),
        (pa.array([-np.inf, -np.inf], pa.float32()), -np.inf, -1e300, True),
        (pa.array([None], pa.float64()), -1e308, 1e308, False),
    ],
)
def test_ends_of_another_type_are_compared_without_loss(sim, stored, low, high, is_kept):
    table = in_parquet(draft_of({"v": stored}, sim))
    assert len(select(table, InRanges("c_v", [low], [high]))) == is_kept


def test_a_scan_can_be_repeated_and_its_threads_end_when_it_is_closed(sim, monkeypatch):
    monkeypatch.setattr(decoding, "BATCH_ROWS", 200)
    groups = select(in_parquet(draft_of({"n": np.arange(5000)}, sim)))
    before = {*threading.enumerate()}

    batches = groups.read(["c_n", "c_n"])
    assert [each.num_rows for each in islice(batches, 2)] == [200, 200]
    started = {*threading.enumerate()} - before
    batches.close()
    for thread in started:
        thread.join(30)

    assert started
    assert not any(each.is_alive() for each in started)
    assert values(groups, "c_n") == list(range(5000))
    assert sum(each.num_rows for each in groups.read([])) == 5000
    assert 0 < replace(groups).stored_bytes(["c_n"]) < 8 * 5000


def test_the_cache_stays_within_its_size(sim, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 30_000)
    table = in_parquet(draft_of({"n": np.arange(9000)}, sim))
    assert values(select(table, InRanges("c_n", [100], [8999])), "c_n") == list(range(100, 9000))
    assert 0 < cache.CACHE.size <= 30_000
