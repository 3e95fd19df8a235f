"""`--storage` and the key `storage`, from the commands to the stored table."""

from io import StringIO

import numpy as np
import pytest
from django.core.management import CommandError, call_command

from ingest.excerpt.pipeline import make_excerpt
from ingest.loader import validation
from ingest.pipeline import ingest
from ingest.publication import publishing
from tapservice import store
from tapservice.catalog import registry
from tapservice.errors import CosmotapError, InputError
from tests.ingest.forests import random_forest, walk
from tests.ingest.loading import new_simulation, published, stored, tree_ids, write_csv, write_text
from tests.storages import KINDS, settings, thresholds, without_parquet_dir
from tests.store.support import draft_of, publish

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def run():
    return new_simulation()


@pytest.fixture
def rows(tmp_path):
    """Write a file of `count` haloes in one snapshot."""

    def rows(count, snapnum=0):
        ids = 1000 * snapnum + 1 + np.arange(count)
        columns = {"id": ids, "snapnum": [snapnum] * count, **dict.fromkeys("xyz", ids % 10 + 0.5)}
        return write_csv(tmp_path / f"halos_{snapnum}.csv", columns)

    return rows


@pytest.fixture
def describe(tmp_path, run):
    def describe(head="", own="", **options):
        text = f'name = "{run}"\nbox_size = 10\n{head}\n[tables.t]\nfiles = "halos_*.csv"\n{own}'
        return "\n".join(publishing.publish(write_text(tmp_path / "run.toml", text), **options))

    return describe


def command(*arguments):
    call_command(*map(str, arguments), stdout=(printed := StringIO()))
    return printed.getvalue()


def kind(run, name="t"):
    return published(f"{run}.{name}").storage.kind


@pytest.mark.parametrize("choice", KINDS)
def test_the_summary_and_a_dry_run_say_where_the_rows_lie(run, rows, choice):
    line = ("ingest", f"{run}.t", rows(5), "--box-size", 10, "--storage", choice.title())

    assert f"Storage:    {choice}" in command(*line, "--dry-run")
    assert f"Storage:    {choice}" in command(*line)
    assert kind(run) == choice


def test_replacing_keeps_an_explicit_choice_and_lets_auto_choose_again(run, rows):
    def replaced(count, **options):
        return ingest(f"{run}.t", [rows(count)], box_size=10, replace=True, **options).table.storage.kind

    with thresholds(10, 20):
        assert [replaced(5), replaced(15), replaced(25), replaced(5)] == ["postgres", "both", "parquet", "postgres"]
        assert [replaced(5, storage="parquet"), replaced(15), replaced(15, storage="auto")] == ["parquet"] * 2 + [
            "both"
        ]


def test_a_table_of_an_earlier_release_stays_in_postgresql_when_it_is_replaced(run, rows):
    publish(draft_of({"a": [1]}, run))
    with thresholds(10, 20):
        assert ingest(f"{run}.t", [rows(25)], box_size=10, replace=True).table.storage.kind == "postgres"


def test_appended_snapshots_move_a_table_as_each_dry_run_foretells(run, rows):
    with thresholds(10, 20):
        for snapnum, expected in enumerate(["postgres", "both", "both", "parquet", "parquet"]):
            load = (f"{run}.t", [rows(6, snapnum)])
            assert ingest(*load, box_size=10, append=True, dry_run=True).storage == expected
            assert ingest(*load, box_size=10, append=True).storage == kind(run) == expected
    assert len(stored(published(f"{run}.t"))) == 30


def test_trees_that_are_numbered_afresh_keep_their_storage(run, tmp_path):
    forest = random_forest(4)
    early = forest["snapnum"] < 6
    ingest(f"{run}.t", [write_csv(tmp_path / "a.csv", forest, early)], storage="parquet")

    table = ingest(f"{run}.t", [write_csv(tmp_path / "b.csv", forest, ~early)], append=True, renumber=True).table

    assert (table.storage.kind, table.row_count) == ("parquet", len(early))
    assert {row["treeNodeId"] for row in tree_ids(table).values()} == {
        row["treeNodeId"] for row in walk(forest).values()
    }


@pytest.mark.parametrize("restart", [False, True], ids=["rising ids", "restarting ids"])
def test_an_append_checks_its_ids_against_those_old_rows_alone_that_can_matter(run, tmp_path, monkeypatch, restart):
    def append(snapnum, ids, hosts=(-1, 0, -1)):
        file = write_csv(tmp_path / "a.csv", {"id": ids, "pid": hosts, "snapnum": [snapnum] * 3})
        return ingest(f"{run}.t", [file], append=True, storage="parquet", ids_restart=restart)

    def counted(*arguments):
        rows = store.read_rows(*arguments)
        batches = list(rows.batches)
        read.append(sum(map(len, batches)))
        return type(rows)(rows.columns, batches)

    read = []
    monkeypatch.setattr(validation, "read_rows", counted)
    for snapnum in range(1, 5):
        append(snapnum, 10 * snapnum + np.arange(3))
    assert sum(read) == 0

    with pytest.raises(InputError, match=r"id 21 .*is already in the table"):
        append(2 if restart else 9, [21, 22, 23])
    assert read[-1] == 3
    assert "host" not in " ".join(append(3, [101, 102, 103], hosts=[31, -1, -1]).notes)


@pytest.mark.parametrize("choice", ["parquet", "both"])
def test_without_a_folder_parquet_is_refused_before_a_file_is_opened(run, rows, choice):
    with without_parquet_dir(), thresholds(1, 2):
        with pytest.raises(InputError, match="Set parquet_dir"):
            ingest(f"{run}.t", ["absent.csv"], storage=choice)
        assert ingest(f"{run}.t", [rows(5)], box_size=10).storage == "postgres"
        with pytest.raises(InputError, match="Set parquet_dir"):
            make_excerpt(run, f"{run}_part", (0, 0, 0, 5, 5, 5), storage=choice)


def test_a_folder_that_cannot_be_made_is_named_before_any_row_is_read(run, tmp_path):
    (blocked := tmp_path / "file").touch()
    ragged = write_text(tmp_path / "a.csv", "a,b", *["1,2"] * 5000, "a ragged row")
    with settings(parquet_dir=blocked / "below"), pytest.raises(CosmotapError, match="parquet_dir"):
        ingest(f"{run}.t", [ragged], storage="parquet")


def test_a_misspelt_storage_gets_the_choices(run, rows, describe):
    with pytest.raises(CommandError, match="invalid choice"):
        command("ingest", f"{run}.t", rows(1), "--storage", "parket")
    with pytest.raises(InputError, match="Choose auto, postgres, parquet or both"):
        ingest(f"{run}.t", [rows(1)], storage="parket")
    with pytest.raises(InputError, match=r"tables\.t\.storage: there is no storage 'parket'\. Did you mean parquet"):
        describe(own='storage = "parket"')


def test_a_changed_storage_converts_without_reading_the_files(run, rows, describe, monkeypatch):
    rows(5)
    describe('storage = "parquet"')
    first = published(f"{run}.t")
    monkeypatch.setattr(publishing, "plan_load", None)

    assert "would be changed from parquet to both" in describe('storage = "parquet"', 'storage = "both"', dry_run=True)
    assert published(f"{run}.t") == first
    assert "is changed from parquet to both" in describe(own='storage = "both"\nindexes = ["x"]\ndescription = "New"')
    second = published(f"{run}.t")
    assert (second.description, second.column("x").indexed, second.identities) == ("New", True, first.identities)
    assert stored(second) == stored(first)

    assert "storage" not in describe(own='storage = "both"\nindexes = ["x"]\ndescription = "New"')
    assert published(f"{run}.t") == second
    store.convert(run, None, "parquet")
    describe()
    assert kind(run) == "parquet"


def test_new_files_and_a_changed_storage_are_taken_together(run, rows, describe):
    rows(5)
    describe()
    rows(5, snapnum=1)

    assert "10 rows (5 new)" in describe('storage = "parquet"')
    assert kind(run) == "parquet"


def test_an_excerpt_lies_where_its_own_size_or_the_option_says(run, rows):
    ingest(f"{run}.t", [rows(50)], box_size=10, storage="parquet")

    plain = command("excerpt", run, f"{run}_a", "--box", 0, 0, 0, 5, 5, 5)
    chosen = command("excerpt", run, f"{run}_b", "--box", 0, 0, 0, 5, 5, 5, "--storage", "both")

    assert ("Storage: postgres\n" in plain, "Storage: both\n" in chosen) == (True, True)
    assert [registry.get_table(f"{run}_{each}", "t").row_count for each in "ab"] == [25, 25]


@pytest.mark.parametrize("choice", KINDS)
def test_particles_that_come_snapshot_by_snapshot_need_the_option_that_the_error_names_once(run, tmp_path, choice):
    path = write_csv(tmp_path / "particles.csv", {"id": [1, 2, 3], **dict.fromkeys("xyz", (0.5, 1.5, 2.5))})
    ingest(f"{run}.t", [path], box_size=10, snapnum=1, storage=choice)

    with pytest.raises(InputError, match="as particles' do, add --ids-restart"):
        ingest(f"{run}.t", [path], snapnum=2, append=True)
    ingest(f"{run}.t", [path], snapnum=2, append=True, ids_restart=True)
    table = ingest(f"{run}.t", [path], snapnum=3, append=True).table

    assert (table.primary_key, table.row_count, kind(run)) == (("snapnum", "id"), 9, choice)
    with pytest.raises(InputError, match=r"of snapshot 3 is already in the table, and ids must be distinct\. If these"):
        ingest(f"{run}.t", [path], snapnum=3, append=True)


def test_the_abbreviation_of_an_older_option_does_not_become_ambiguous(run, tmp_path):
    command("ingest", f"{run}.t", write_csv(tmp_path / "a.csv", {"MDPL2__Rockstar__np": [1]}), "--st")
    assert [each.name for each in published(f"{run}.t").columns] == ["np"]
