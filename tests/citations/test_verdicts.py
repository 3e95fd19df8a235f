"""Tests the comparison of two results, both where the cited rows are kept and where they are too many."""

import numpy as np
import pyarrow as pa
import pytest

from tapservice.citations.fingerprints import MAX_KEPT_ROWS, fingerprint
from tapservice.citations.verdicts import Verdict, compare
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType

COLUMNS = (
    Column("bin", DataType.BIGINT),
    Column("mean", DataType.DOUBLE),
    Column("at", DataType.DOUBLE, arraysize="*"),
)
FEW, MANY = 50, MAX_KEPT_ROWS + 1


def result(count):
    rng = np.random.default_rng(count)
    means = [1.0, 0.0, None, float("inf"), *rng.normal(size=count - 4) * 1e12]
    places = [None, [], [None, 0.5], *rng.uniform(size=(count - 3, 2)).tolist()]
    return [[n // 3, mean, at] for n, (mean, at) in enumerate(zip(means, places, strict=True))]


def verdict(cited, new, tolerances=(0, 1e-9, 1e-9)):
    def taken(rows, size):
        table = pa.table([*map(list, zip(*rows, strict=True))], schema=arrow_schema(COLUMNS))
        return fingerprint(COLUMNS, table.to_batches(size), tolerances)

    return compare(taken(cited, 1000), taken(new[::-1], 333)).verdict


def rounded(rows):
    return [
        [n, mean and mean * (1 - 2e-16), at and [each and each * (1 + 4e-16) for each in at]] for n, mean, at in rows
    ]


@pytest.mark.parametrize("count", [FEW, MANY])
def test_the_order_of_rows_and_the_last_digits_make_no_difference(count):
    assert verdict(result(count), result(count)) == Verdict.IDENTICAL
    assert verdict(result(count), rounded(result(count))) == Verdict.WITHIN_ROUNDING


def test_no_rounding_is_allowed_in_stored_values():
    assert verdict(result(FEW), rounded(result(FEW)), (0, 0, 1e-9)) == Verdict.DIFFERENT
    assert verdict(result(FEW), rounded(result(FEW)), (0, 0, 0)) == Verdict.DIFFERENT


def swap_means(rows):
    rows[10][1], rows[20][1] = rows[20][1], rows[10][1]


@pytest.mark.parametrize(
    ("change", "of_many"),
    [
        (lambda rows: rows.pop(), Verdict.DIFFERENT),
        (lambda rows: rows[9].__setitem__(0, 4), Verdict.DIFFERENT),
        (lambda rows: rows[9].__setitem__(1, None), Verdict.DIFFERENT),
        (lambda rows: rows[9].__setitem__(1, rows[9][1] * 2), Verdict.DIFFERENT),
        (lambda rows: rows[9].__setitem__(1, rows[9][1] * 1.00001), None),
        (lambda rows: rows[9][2].reverse(), None),
        (swap_means, None),
    ],
    ids=["lost row", "exact value", "null", "large change", "small change", "array", "swap"],
)
def test_a_changed_row_is_never_taken_for_rounding(change, of_many):
    for count, expected in ((FEW, Verdict.DIFFERENT), (MANY, of_many)):
        change(rows := rounded(result(count)))

        assert verdict(result(count), rows) == expected


def test_rows_are_paired_although_rounding_sorts_them_differently():
    cited = [[0, 1.0, [1.0]], [0, 1 + 2e-16, [2.0]]]

    assert verdict(cited, [[0, 1 + 2e-16, [1.0]], [0, 1.0, [2.0]]]) == Verdict.WITHIN_ROUNDING
    assert verdict(cited, [[0, 1 + 2e-16, [1.0]], [0, 1.0, [1.0]]]) == Verdict.DIFFERENT


def test_a_difference_in_computed_values_alone_is_not_said_to_be_beyond_rounding():
    def taken(mean):
        return fingerprint(COLUMNS[1:2], [pa.record_batch([[mean]], schema=arrow_schema(COLUMNS[1:2]))], [1e-9])

    outcome = compare(taken(1e-16), taken(-3e-16))

    assert outcome.verdict == Verdict.DIFFERENT
    assert "a sum whose terms cancel" in outcome.message


def test_a_sum_that_cancels_is_measured_against_its_column():
    others = [[1, 5.0, None], [2, -7.0, None]]

    assert verdict([[0, 1e-16, None], *others], [[0, -3e-16, None], *others]) == Verdict.WITHIN_ROUNDING
    assert verdict([[0, 1e-6, None], *others], [[0, -3e-6, None], *others]) == Verdict.DIFFERENT
