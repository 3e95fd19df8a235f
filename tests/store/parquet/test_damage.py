"""A damaged file gives an error that names the table, and never other rows."""

import os
import shutil

import numpy as np
import pyarrow as pa
import pytest

from tapservice import store
from tapservice.config import get_config
from tapservice.metadata.row_filters import InRanges
from tapservice.store.parquet.errors import DamagedTableError
from tests.store.parquet.support import data_files, in_parquet, parts, select, values
from tests.store.support import contents, halo_draft, halos

IDS = range(0, 1000, 100)  # one in each row group of the index


@pytest.fixture
def table(sim, small_groups):
    data = halos(1000) | {"name": pa.array(np.arange(1000) % 7).cast(pa.string())}
    yield in_parquet(halo_draft(data, sim))
    store.drop(sim)


def everything(table):
    return contents(table), [values(select(table, InRanges("c_haloid", [each], [each])), "c_haloid") for each in IDS]


def count(table):
    return sum(batch.num_rows for batch in select(table).read([]))


def test_no_flipped_bit_changes_a_row(table):
    rng, expected = np.random.default_rng(9), everything(table)
    refused = tried = 0
    for path in sorted(parts(table)[0].iterdir()):
        whole = path.read_bytes()
        for offset in [4, len(whole) - 1, *rng.integers(len(whole), size=int(os.environ.get("SOAK_ROUNDS", 25)))]:
            path.write_bytes(whole[:offset] + bytes([whole[offset] ^ 1 << rng.integers(8)]) + whole[offset + 1 :])
            tried += 1
            try:
                assert everything(table) == expected
            except DamagedTableError:
                refused += 1
        path.write_bytes(whole)
    assert refused > 0.9 * tried  # a constant column is not read
    assert everything(table) == expected


DAMAGE = {
    "missing": lambda path, other: path.unlink(),
    "cut": lambda path, other: os.truncate(path, path.stat().st_size - 1),
    "emptied": lambda path, other: os.truncate(path, 0),
    "longer": lambda path, other: path.write_bytes(path.read_bytes() + b"PAR1"),
    "swapped": lambda path, other: shutil.copy(other, path),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("name", ["00001.parquet", "_manifest"])
def test_even_a_count_notices_a_file_that_was_damaged_after_it_was_first_read(table, sim, damage, name, caplog):
    other = in_parquet(halo_draft(halos(1000, seed=2), sim, name="other"))
    assert count(table) == contents(table).num_rows == 1000

    damage(path := parts(table)[0] / name, parts(other)[0] / name)

    for read in (count, contents):
        with pytest.raises(DamagedTableError, match=rf"{sim}\.t is damaged.*restore a backup") as caught:
            read(table)
        assert "/" not in str(caught.value)
    assert str(path) in caplog.text


def test_a_missing_index_is_an_error_and_not_an_empty_result(table):
    min(parts(table)[0].glob("_index*")).unlink()
    with pytest.raises(DamagedTableError, match="is missing"):
        select(table, InRanges("c_haloid", [500], [500]))


def test_a_file_that_is_cut_during_a_scan_ends_it_with_an_error(table, monkeypatch):
    monkeypatch.setattr("tapservice.store.parquet.decoding.BATCH_ROWS", 100)
    batches = select(table).read(["c_x"])
    next(batches)
    os.truncate(data_files(table)[0], 100)
    with pytest.raises(DamagedTableError):
        list(batches)


def test_a_part_that_is_gone_is_not_called_damaged(table):
    shutil.rmtree(parts(table)[0])
    with pytest.raises(store.MissingRowsError, match=table.qualified_name) as caught:
        count(table)
    assert str(get_config().home) not in str(caught.value)
