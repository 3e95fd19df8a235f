"""Checksums of stored tables, and the command that reads them again."""

import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from django.core.management import CommandError, call_command

from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.derived import derived_tables
from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tapservice.metadata import Simulation
from tapservice.store import verifying
from tests.formats.test_checksums import by_the_manual
from tests.storages import in_every_storage
from tests.store.support import contents, draft_of, halo_draft, halos, publish, sql


@pytest.fixture(autouse=True)
def without_damage_left(sim):
    """Other tests back up this home."""
    yield
    if registry.get_simulation(sim):
        store.drop(sim)


def verify(*arguments):
    """Return whether the command succeeds, and what it says."""
    output = io.StringIO()
    try:
        call_command("verify", *arguments, stdout=output)
    except CommandError as error:
        return False, f"{output.getvalue()}{error}"
    return True, output.getvalue()


def is_true_to_its_rows(table):
    return table.checksum == by_the_manual(contents(table))


def forget_checksum(table):
    """Make it a table that an earlier version stored."""
    record = registry.table_record(table.schema, table.name)
    del record.spec["checksum"]
    record.save()


def change_a_mass(table):
    sql(f"UPDATE {table.in_postgres.relation} SET c_mvir = -c_mvir WHERE c_haloid = 7")


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


def folder_of(table):
    return get_config().parquet_folder / table.parquet.parts[0]


def later_snapshot(sim, number=4, **fields):
    data = halos(50, snapshots=(number,), first_id=1000 * number)
    return halo_draft(dict(reversed(data.items())), sim, **fields)


@in_every_storage
def test_a_load_records_the_checksum_of_what_is_read_back(sim):
    data = halos(4) | {
        "x": np.array([1, np.nan, -0.0, 99], np.float32),
        "name": ["", None, "Ångström", "a"],
        "flag": [True, None, False, True],
        "spin": [[np.nan, None, -0.0], None, [], [1.5]],
    }

    table = publish(halo_draft(data, sim, batch_rows=3))

    assert is_true_to_its_rows(table)
    assert store.checksum_of(table) == table.checksum


@pytest.mark.parametrize("differing", [[], [0], [4999]], ids=["equal", "first batch", "last batch"])
def test_a_source_s_own_keys_count_as_they_are_stored(sim, set_memory, differing):
    set_memory(1)
    data = halos(5000)
    cells = (data["x"].astype(float) / 100 * 1024).astype(np.int32)
    cells[differing] += 1

    table = publish(halo_draft({"IX": cells, **data}, sim))

    assert table.columns[0].name == ("IX_orig" if differing else "ix")
    assert is_true_to_its_rows(table)


def test_a_table_without_rows_has_a_checksum(sim):
    assert is_true_to_its_rows(publish(draft_of({"id": pa.array([], pa.int64())}, sim)))


def test_no_checksum_passes_to_other_rows(sim):
    table = publish(halo_draft(halos(30), sim, snapshot_views=True, checksum="of another table"))
    with store.Staging(temporary=True) as staging:
        upload = staging.load(store.Draft(table, store.read_rows(table).batches))

    assert is_true_to_its_rows(table)
    assert {each.checksum for each in (upload, *derived_tables(Simulation(sim), [table]))} == {""}


@in_every_storage
@pytest.mark.parametrize("snapshot", [4, 2], ids=["extended", "rebuilt"])
def test_an_append_with_columns_in_another_order_keeps_the_checksum_true(sim, partition_early, snapshot):
    old = publish(halo_draft(halos(200), sim))

    table = publish(later_snapshot(sim, snapshot), append=True)

    assert table.checksum != old.checksum
    assert is_true_to_its_rows(table)


def test_an_append_to_a_table_with_its_keys_in_front_keeps_the_checksum_true(sim):
    data = halos(200)
    publish(halo_draft({"ix": (data["x"].astype(float) / 100 * 1024).astype(np.int32), **data}, sim, storage="parquet"))

    table = publish(later_snapshot(sim), append=True)

    assert (table.columns[0].name, len(table.parquet.parts)) == ("ix", 2)
    assert is_true_to_its_rows(table)


def test_new_snapshots_give_no_checksum_to_a_table_that_had_none(sim):
    forget_checksum(publish(halo_draft(halos(200), sim, storage="parquet")))

    assert publish(later_snapshot(sim), append=True).checksum == ""


def test_conversion_and_revision_keep_the_checksum(sim):
    table = publish(halo_draft(halos(200), sim))

    found = [store.convert(sim, "t", kind)[0].after for kind in ("parquet", "both", "postgres")]
    with store.Staging() as staging:
        found.append(staging.revise(replace(found[-1], indexes=(("x",),))))

    assert {each.checksum for each in found} == {table.checksum}


@pytest.mark.parametrize("change", ["conversion", "rebuild"])
def test_changed_rows_are_not_copied(sim, change):
    change_a_mass(table := publish(halo_draft(halos(200), sim)))

    with pytest.raises(CosmotapError, match=f"{sim}.t do not match their checksum"):
        store.convert(sim, "t", "parquet") if change == "conversion" else publish(later_snapshot(sim, 2), append=True)

    assert registry.get_table(sim, "t") == table


@in_every_storage
def test_a_simulation_is_verified_with_its_releases(sim, partition_early):
    old = publish(halo_draft(halos(200), sim))
    store.release(sim, "dr1")
    new = publish(later_snapshot(sim), append=True)

    passed, output = verify(sim.upper())

    live, release, summary = output.splitlines()
    assert passed
    assert live.startswith(f"{sim}.t is intact: 250 rows")
    assert release.startswith(f"{sim}_dr1.t is intact: 200 rows")
    assert (live.split()[-1], release.split()[-1]) == (new.checksum, old.checksum)
    assert summary == "2 table(s) are intact."
    assert "_dr1" not in verify(f"{sim}.T")[1]


@pytest.mark.parametrize("name", ["00000.parquet", "_index.c_haloid.00000", "_manifest"])
def test_any_changed_byte_of_a_file_fails_and_names_it(sim, name):
    path = folder_of(publish(halo_draft(halos(40_000), sim, storage="parquet"))) / name

    for at in (0, path.stat().st_size // 2, -20, -1):
        flip(path, at)
        passed, output = verify(sim)
        flip(path, at)

        assert not passed
        assert f"{path} is cut short or altered" in output
    assert verify(sim)[0]


def test_it_goes_on_after_each_kind_of_damage(sim):
    def stored(name, storage):
        return publish(halo_draft(halos(20), sim, name=name, storage=storage))

    (lost := folder_of(stored("file", "parquet")) / "00000.parquet").unlink()
    shutil.rmtree(folder := folder_of(stored("folder", "parquet")))
    change_a_mass(stored("value", "postgres"))
    sql(f"DELETE FROM {stored('row', 'postgres').relation} WHERE c_haloid = 7")
    sql(f"ALTER TABLE {stored('shape', 'postgres').relation} DROP COLUMN c_x")
    sql(f"DROP TABLE {stored('relation', 'postgres').relation}")
    stored("sound", "both")

    passed, output = verify(sim)

    assert not passed
    assert f"{sim}.file FAILED:\n  {lost} is missing.\n  If it is damaged, put back" in output
    assert f"{sim}.folder FAILED:\n  The folder {folder} is missing." in output
    assert f"{sim}.value FAILED:\n  Its rows in PostgreSQL have the checksum" in output
    assert f"{sim}.row FAILED:\n  It has 19 rows in PostgreSQL, and not 20." in output
    assert f"{sim}.sound is intact" in output
    assert "6 of 7 table(s) failed" in output


@pytest.mark.parametrize("good", ["parquet", "postgres"])
def test_one_damaged_copy_of_two_is_mended_as_it_says(sim, good):
    table = publish(halo_draft(halos(20), sim, storage="both"))
    store.release(sim, "a")
    change_a_mass(table) if good == "parquet" else flip(folder_of(table) / "00000.parquet", 50)

    passed, output = verify(sim)
    with pytest.raises(CosmotapError, match=r"checksum|damaged"):
        store.convert(sim, "t", "postgres" if good == "parquet" else "parquet")
    for name, kind in re.findall(r"`cosmotap store (\w+)\.t (\w+)`", output):
        store.convert(name, "t", kind)

    assert not passed
    assert f"run `cosmotap store {sim}_a.t {good}`" in output
    assert verify(sim)[0]


def test_a_table_without_a_checksum_gets_one_and_is_not_called_intact(sim):
    forget_checksum(table := publish(halo_draft(halos(20), sim, storage="both")))

    passed, output = verify(sim)

    assert passed
    assert f"{sim}.t had no checksum" in output
    assert "0 table(s) are intact" in output
    assert registry.get_table(sim, "t") == table


def test_copies_that_disagree_get_no_checksum(sim):
    forget_checksum(table := publish(halo_draft(halos(20), sim, storage="both")))
    change_a_mass(table)

    assert not verify(sim)[0]
    assert registry.get_table(sim, "t").checksum == ""


class Interrupted(verifying._Reader):
    """Lets something happen after the catalogue was read, and before the rows are."""

    def __init__(self, event):
        super().__init__()
        self.events = [event]

    def read(self, table):
        while self.events:
            self.events.pop()()
            store.sweep(0)
        return super().read(table)


@in_every_storage
@pytest.mark.parametrize("event", ["append", "replace", "drop"])
def test_a_change_in_the_meantime_is_not_taken_for_damage(sim, partition_early, event):
    publish(halo_draft(halos(200), sim))
    events = {
        "append": lambda: publish(later_snapshot(sim), append=True),
        "replace": lambda: publish(later_snapshot(sim), replace=True),
        "drop": lambda: store.drop(sim),
    }

    verdict = verifying._settled_verdict(registry.table_record(sim, "t").pk, Interrupted(events[event]))

    assert not verdict.faults
    assert verdict.is_gone == (event == "drop")
    assert verdict.table.row_count == (50 if event == "replace" else 200)


def test_an_unknown_name_is_refused(sim):
    publish(halo_draft(halos(5), sim))

    assert verify(f"{sim}.tt") == (False, f"{sim}.tt is not stored, so nothing was verified. Did you mean {sim}.t?")
    assert not verify("")[0]


def test_damage_ends_the_command_with_a_failure(sim, cosmotap):
    change_a_mass(publish(halo_draft(halos(20), sim)))

    done = cosmotap("verify", sim, check=False)

    assert done.returncode == 1
    assert f"1 of 1 table(s) failed: {sim}.t" in done.stderr
