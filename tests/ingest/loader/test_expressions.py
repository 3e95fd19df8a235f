import math

import pyarrow as pa
import pytest

from ingest.loader.expressions import parse_expression
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType

COLUMNS = [Column("n", DataType.BIGINT), Column("lambda", DataType.REAL), Column("kind", DataType.TEXT)]
BATCH = pa.record_batch({"n": [2**53 + 1, -7, None], "lambda": pa.array([4, 0, -1], pa.float32()), "kind": [""] * 3})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n + 2", [2**53 + 3, -5, None]),
        ("N // 10", [(2**53 + 1) // 10, -1, None]),
        ("n % 10", [3, 3, None]),
        ("-abs(n) * 2", [-(2**54) - 2, -14, None]),
        ("max(n, 0)", [2**53 + 1, 0, None]),
        ("1 / 2", [0.5] * 3),
        ("1 / 'lambda'", [0.25, None, -1]),
        ("sqrt('lambda') + 2 ** -1", [2.5, 0.5, None]),
        ("LOG10('lambda')", [math.log10(4), None, None]),
        ("'lambda' % 3", [1, 0, 2]),
    ],
)
def test_integers_stay_exact_and_what_has_no_value_is_null(text, expected):
    assert parse_expression(text, COLUMNS).evaluate(BATCH).to_pylist() == expected


def test_an_integer_that_overflows_is_an_error():
    with pytest.raises(pa.ArrowInvalid, match="overflow"):
        parse_expression("n * n", COLUMNS).evaluate(BATCH)


@pytest.mark.parametrize(
    "text", ["print(n)", "n.real", "n ^ 2", "[n]", "n +", "", "kind", "m", "sqrt(n, n)", "True", "1" + "+1" * 5000]
)
def test_anything_but_arithmetic_on_numeric_columns_is_refused(text):
    with pytest.raises(InputError):
        parse_expression(text, COLUMNS)


SCALED = [
    Column("r", DataType.REAL, a_exponent=1),
    Column("m", DataType.REAL, a_exponent=0),
    Column("a", DataType.REAL, time="aexp"),
    Column("z", DataType.REAL, time="zred"),
]


@pytest.mark.parametrize(
    ("text", "a_exponent", "rescales"),
    [
        ("1000 * r / 0.7", 1, "r"),
        ("r * a", 0, ""),
        ("r / (1 + z)", 0, ""),
        ("m / r ** 3", -3, ""),
        ("2 / r", -1, ""),
        ("sqrt(r) ** -(1/2)", -0.25, ""),
        ("max(r, 0) + 1", 1, ""),
        ("r + m", None, ""),
        ("log10(m)", 0, ""),
        ("log10(r)", None, ""),
        ("2 * 3", None, ""),
    ],
)
def test_an_expression_knows_its_power_of_the_scale_factor_and_the_column_that_it_rescales(text, a_exponent, rescales):
    expression = parse_expression(text, SCALED)

    assert (expression.a_exponent, expression.rescales) == (a_exponent, rescales)
