"""The types that text gets, and the spool that lets all rows decide them."""

from decimal import Decimal

import numpy as np
import psutil
import pyarrow as pa
import pytest

from tapservice.formats.text import read_delimited
from tapservice.formats.text.values import fits_real


def read_column(folder, name, *files):
    paths = [folder / f"{number}.csv" for number in range(len(files))]
    for path, values in zip(paths, files, strict=True):
        path.write_text(f"{name},other\n" + "".join(f"{value},0.5\n" for value in values))
    table = read_delimited(paths, memory_mb=16, spill_folder=folder)
    return table.columns[0].type, pa.chunked_array([batch[0] for batch in table.batches]).to_pylist()


@pytest.mark.parametrize(
    ("name", "written", "kind", "values"),
    [
        ("n", ["1", "-2"], "integer", [1, -2]),
        ("n", ["1", "2147483648"], "bigint", [1, 2**31]),
        ("n", ["9007199254740993", "nan"], "bigint", [2**53 + 1, None]),
        ("haloId", ["1"], "bigint", [1]),
        ("haloId", ["1.2e+03"], "bigint", [1200]),
        ("fluid", ["0.5"], "real", [0.5]),
        ("haloId", ["18446744073709551615", "1"], "text", ["18446744073709551615", "1"]),
        ("energy", ["32280000000000000000000"], "real", [pytest.approx(3.228e22)]),
        ("Mvir", ["456940000000000"], "real", [pytest.approx(4.5694e14)]),
        ("Mvir", ["456940000000001"], "double precision", [456940000000001.0]),
        ("x", ["1583.027000", "384.920013"], "real", pytest.approx([1583.027, 384.92])),
        ("x", ["33.10969924926758"], "real", [33.10969924926758]),
        ("x", ["0.5", "30905.30132100"], "double precision", [0.5, 30905.301321]),
        ("x", ["0.5", "16777217"], "double precision", [0.5, 16777217]),
        ("x", ["1.0000000000000002"], "double precision", [1.0000000000000002]),
        ("x", ["1e-60", "1e60"], "double precision", [1e-60, 1e60]),
        ("x", ["1.5-100", "2.5d0"], "double precision", [1.5e-100, 2.5]),
        ("x", ["inf", "-Infinity"], "real", [np.inf, -np.inf]),
        ("ra", ["10.684"], "double precision", [10.684]),
        ("flag", ["True", "false", ""], "boolean", [True, False, None]),
        ("name", ["007", "Coma", "M87", "NA", "NULL"], "text", ["007", "Coma", "M87", "NA", None]),
        ("name", ["2024-01-02"], "text", ["2024-01-02"]),
    ],
)
def test_a_column_gets_the_least_type_that_keeps_its_digits(tmp_path, name, written, kind, values):
    assert read_column(tmp_path, name, written) == (kind, values)


@pytest.mark.parametrize(
    ("late", "kind", "value"),
    [
        ("9007199254740993", "bigint", 2**53 + 1),
        ("0.25", "real", 0.25),
        ("0.1234567891", "double precision", 0.1234567891),
    ],
)
def test_the_last_row_of_the_last_file_still_decides_the_type(tmp_path, late, kind, value):
    early = [n % 2**15 for n in range(100_000)]
    assert read_column(tmp_path, "n", early, [], [late]) == (kind, [*early, value])


def test_a_text_column_that_begins_with_numbers_keeps_their_spelling(tmp_path):
    assert read_column(tmp_path, "name", ["007", "1e3"], ["a", "b", "c"]) == ("text", ["007", "1e3", "a", "b", "c"])


def test_real_is_chosen_exactly_where_printing_it_again_gives_the_same_digits():
    rng = np.random.default_rng(3)
    values = rng.lognormal(0, 20, 4000).clip(1e-30, 1e30) * rng.choice([-1, 1], 4000)
    values[::2] = values[::2].astype(np.float32)
    verdicts = []
    for value, digits in zip(values.tolist(), rng.integers(1, 13, 4000).tolist(), strict=True):
        text = f"{value:.{digits}g}"
        printed = Decimal(text).normalize()
        survives = abs(Decimal(float(np.float32(text))) - printed) * 2 <= Decimal(10) ** printed.as_tuple().exponent
        verdicts.append(survives)
        assert fits_real(np.array([float(text)])) == survives, text
    assert 500 < sum(verdicts) < 3500


def test_rows_beyond_memory_wait_in_a_file_without_a_name_and_can_be_read_twice(tmp_path):
    spill = tmp_path / "spill"
    spill.mkdir()
    (tmp_path / "big.csv").write_text("a,b\n" + "".join(f"{n},{n % 9}.5\n" for n in range(600_000)))
    before = pa.total_allocated_bytes()

    table = read_delimited(tmp_path / "big.csv", memory_mb=16, spill_folder=spill)

    assert pa.total_allocated_bytes() - before <= 4 << 20
    assert not list(spill.iterdir())
    for _ in range(2):
        assert np.array_equal(np.concatenate([batch["a"] for batch in table.batches]), np.arange(600_000))
    assert table.locate(599_999).endswith("line 600001")
    open_files = psutil.Process().num_fds()
    table.close()
    assert psutil.Process().num_fds() == open_files - 1
