import re
import shutil
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from ingest.pipeline import ingest
from ingest.publication.credits import AuthorSection
from ingest.publication.description import (
    ColumnSection,
    CosmologySection,
    Description,
    ForeignKeySection,
    SnapshotSection,
    TableSection,
)
from ingest.publication.drafting import draft_description
from ingest.publication.publishing import publish
from tapservice.catalog import registry
from tapservice.errors import InputError
from tapservice.metadata import ForeignKey, Snapshot
from tests.ingest.loading import new_simulation, published, stored, write_rockstar, write_text

pytestmark = pytest.mark.usefixtures("database")
DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture
def name():
    return new_simulation()


@pytest.fixture
def folder(tmp_path, name):
    (tmp_path / name).mkdir()
    return tmp_path / name


@pytest.fixture
def run(folder, name):
    """Publish a description of a folder that holds two small catalogues."""
    write_text(folder / "halos_1.csv", "id,snapnum,m,x,y,z,junk", "1,1,2.0,1,2,3,a", "2,1,0.0,4,5,6,b")
    write_text(folder / "galaxies.csv", "galaxyId,haloId", "10,1")

    def run(head="box_size = 10", halos="", rest="", **options):
        text = f'name = "{name}"\n{head}\n[tables.halos]\nfiles = "halos_*.csv"\n{halos}\n{rest}'
        return "\n".join(publish(write_text(folder / "run.toml", text), **options))

    return run


def test_a_rockstar_folder_needs_only_a_title_and_is_loaded_once(samples, folder, tmp_path, name, cosmotap):
    for file in samples.glob("rockstar/out_*.list"):
        shutil.copy(file, folder)
    description = tmp_path / "run.toml"
    description.write_text(cosmotap("init", folder).stdout.replace('title = ""', 'title = "A run"'))

    cosmotap("publish", description)
    first = published(f"{name}.halos")
    again = "".join(publish(description))

    simulation = registry.get_simulation(name)
    assert (simulation.title, simulation.box_size, simulation.hubble) == ("A run", 100, 0.695)
    assert [each.snapnum for each in simulation.snapshots] == list(range(7, 31))
    assert (first.row_count, first.tree.node) == (2182, "treeNodeId")
    assert published(f"{name}.halos") == first
    assert "nothing is loaded" in again


def test_init_names_files_of_another_run_and_leaves_them_out(samples, folder, name):
    shutil.copytree(samples / "consistent-trees", folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    write_text(folder / "README.txt", "These are trees, and", "a list, too")
    write_text(folder / "locations.dat", "#TreeRootID FileID Offset Filename", "1 0 10 tree_0_0_0.dat")

    text, warnings = draft_description(folder)
    list(publish(write_text(folder / "run.toml", text)))

    assert "hlist_0.07812.list" in warnings[0]
    assert "box size 250 and 100" in warnings[0]
    assert "README.txt" in warnings[1]
    tables = tomllib.loads(text)["tables"]
    assert {table: published(f"{name}.{table}").row_count for table in tables} == {"hlist": 327, "trees": 3944}


def test_init_names_the_tables_of_a_fits_file_that_its_draft_leaves_out(folder):
    tables = [fits.BinTableHDU(np.zeros(1, [("a", "i4")]), name=name) for name in ("HALOS", "GALAXIES")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(folder / "both.fits")

    assert "GALAXIES" in draft_description(folder)[0]


def test_init_keeps_files_that_state_no_run(folder):
    write_text(folder / "a_galaxies.csv", "galaxyId,Mstar", "1,1e10")
    write_rockstar(folder, 1, (0, -1, 1e12), box=250).rename(folder / "other.list")
    write_rockstar(folder, 2, (0, -1, 1e12))
    write_rockstar(folder, 3, (0, -1, 1e12))

    text, (warning,) = draft_description(folder)

    assert set(tomllib.loads(text)["tables"]) == {"a_galaxies", "halos"}
    assert "galaxies" not in warning


def test_a_folder_of_rockstar_and_its_trees_needs_no_edit(samples, folder, name):
    for file in ("rockstar/out_29.list", "rockstar/out_30.list", "consistent-trees/tree_0_0_0.dat"):
        shutil.copy(samples / file, folder)

    list(publish(write_text(folder / "run.toml", draft_description(folder)[0])))

    assert published(f"{name}.trees").snapshots == tuple(range(17, 65))


def test_init_drafts_a_table_for_each_part_of_a_file(samples):
    tables = tomllib.loads(draft_description(samples / "subfind")[0])["tables"]

    assert sorted(each["part"] for each in tables.values()) == ["Group", "Subhalo"]


def test_init_marks_a_box_that_the_files_do_not_state(run, folder):
    text, _ = draft_description(folder)

    assert "# box_size = 0.0  # not in the files; needed" in text
    with pytest.raises(InputError, match=r"tables.halos: .*Set box_size"):
        list(publish(write_text(folder / "run.toml", text)))


def test_init_does_not_pass_over_a_damaged_file_of_a_series(folder):
    write_rockstar(folder, 1, (0, -1, 1e12))
    (folder / "out_2.list").touch()

    with pytest.raises(InputError, match=r"out_2.list is empty"):
        draft_description(folder)


def test_all_that_a_description_says_is_published(run, name, query):
    run(
        head='title = "T"\nauthors = ["A", "B"]\ndoi = "10.1/x"\nbox_size = 10\nlength_unit = "Mpc/h"\n'
        'access = "team"\npublic_on = 2999-01-02\nsnapshots = [{ snapnum = 1, zred = 2 }]\ncosmology.hubble = 0.7',
        halos='rename = { m = "mass" }\nkeep = ["logm"]\nindexes = [["logm", "phkey"]]\n'
        'columns.logm = { expression = "log10(mass * 1e10)", description = "Logarithm" }\n'
        'columns.mass = { unit = "1e10 Msun/h", ucd = "phys.mass" }',
        rest='[tables.galaxies]\nfiles = ["galaxies.csv"]\naccess = "public"\n'
        'foreign_keys = [{ columns = "haloId", table = "halos" }]',
    )

    simulation, halos = registry.get_simulation(name), published(f"{name}.halos")
    assert (simulation.title, simulation.authors, simulation.doi) == ("T", ("A", "B"), "10.1/x")
    assert (simulation.hubble, simulation.length_unit) == (0.7, "Mpc/'littleh'")
    assert simulation.snapshots == (Snapshot(1, None, 2),)
    assert {row["id"]: row["logm"] for row in stored(halos)} == {1: pytest.approx(10.30103), 2: None}
    assert [each.name for each in halos.columns][:7] == ["id", "snapnum", "mass", "x", "y", "z", "logm"]
    assert ("logm", "phkey") in halos.indexes
    assert published(f"{name}.galaxies").foreign_keys == (ForeignKey(("haloId",), "halos", ("id",)),)
    entries = [registry.table_record(name, table) for table in ("halos", "galaxies")]
    assert [(each.access, each.public_on) for each in entries] == [("team", date(2999, 1, 2)), ("public", None)]
    listed = query(f"SELECT unit FROM TAP_SCHEMA.columns WHERE table_name = '{name}.halos' AND column_name = 'mass'")
    assert listed.to_pylist() == [{"unit": "1e10solMass/'littleh'"}]


def test_words_units_and_indexes_change_and_change_back_without_a_new_load(run, name):
    run()
    plain = published(f"{name}.halos")

    run('title = "T"\nbox_size = 10', 'description = "D"\nindexes = ["m"]\ncolumns.m.unit = "kg"')
    edited, title = published(f"{name}.halos"), registry.get_simulation(name).title
    run()

    assert (title, edited.description, edited.column("m").unit, edited.column("m").indexed) == ("T", "D", "kg", True)
    assert published(f"{name}.halos").columns == plain.columns
    assert published(f"{name}.halos").relation == edited.relation == plain.relation
    assert registry.get_simulation(name).title == ""


def test_only_the_table_whose_files_or_rows_changed_is_loaded_again(run, folder, name):
    galaxies = '[tables.galaxies]\nfiles = "galaxies.csv"'
    run(rest=galaxies)
    untouched = published(f"{name}.galaxies")

    write_text(folder / "halos_1.csv", "id,snapnum,m,x,y,z,junk", "3,1,2.0,5,2,3,a")
    run(rest=galaxies)
    assert [(row["id"], row["ix"]) for row in stored(published(f"{name}.halos"))] == [(3, 512)]
    run("box_size = 20", rest=galaxies)
    assert stored(published(f"{name}.halos"))[0]["ix"] == 256
    run("box_size = 20", 'columns.twice.expression = "2 * m"', galaxies)
    assert stored(published(f"{name}.halos"))[0]["twice"] == 4
    assert published(f"{name}.galaxies") == untouched


def test_a_new_snapshot_is_added_to_what_is_there(run, folder, name):
    run(halos='columns.twice.expression = "2 * m"')
    write_text(folder / "halos_2.csv", "id,snapnum,m,x,y,z,junk", "3,2,4.0,1,2,3,c")
    edited = 'columns.twice = { expression = "2 * m", unit = "kg" }\nindexes = ["twice"]'

    assert "3 rows (1 new)" in run(halos=edited)

    assert [row["twice"] for row in stored(published(f"{name}.halos")) if row["id"] == 3] == [8]
    assert published(f"{name}.halos").column("twice").unit == "kg"
    assert run(halos=edited).endswith("nothing is loaded.")


def test_a_snapshot_that_extends_the_trees_renumbers_them_and_says_so(folder, name):
    description = write_text(folder / "run.toml", f'name = "{name}"', 'tables.halos.files = "out_*.list"')
    for number in (1, 2):
        write_rockstar(folder, number, (0, 0, 1e12))
    list(publish(description))
    write_rockstar(folder, 3, (0, -1, 1e12))

    assert "ids may differ" in "".join(publish(description))

    assert [row["snapnum"] for row in stored(published(f"{name}.halos"))] == [3, 2, 1]


def test_a_run_that_is_cut_short_is_finished_by_the_next(run, folder, name):
    run(rest='[tables.galaxies]\nfiles = "galaxies.csv"', dry_run=True)
    assert registry.get_simulation(name) is None
    accounts = publish(folder / "run.toml")
    next(accounts)
    accounts.close()
    halos = published(f"{name}.halos")
    assert published(f"{name}.galaxies") is None

    list(publish(folder / "run.toml"))

    assert (published(f"{name}.halos"), published(f"{name}.galaxies").row_count) == (halos, 1)


def test_a_table_from_elsewhere_is_overwritten_only_on_request(run, folder, name):
    ingest(f"{name}.halos", [folder / "galaxies.csv"])
    ingest(f"{name}.extra", [folder / "galaxies.csv"])

    with pytest.raises(InputError, match="--replace"):
        run()

    assert f"{name}.extra is not in" in run(overwrite=True)
    assert (published(f"{name}.halos").row_count, published(f"{name}.extra").row_count) == (2, 1)


def test_tables_of_different_runs_are_named_and_not_mixed(folder, name):
    write_rockstar(folder, 1, (0, -1, 1e12))
    write_rockstar(folder, 2, (0, -1, 1e12), box=250)
    lines = f'name = "{name}"', 'tables.a.files = "out_1.list"', 'tables.b.files = "out_2.list"'

    with pytest.raises(InputError, match=r"out_2.list.*another run.*out_1.list.*250"):
        list(publish(write_text(folder / "run.toml", *lines)))


def test_an_added_snapnum_reconciles_files_that_count_from_another_start(samples, folder, name):
    lines = [
        f'name = "{name}"\nfolder = "{samples}"\ntables.halos.files = "rockstar/out_*.list"',
        'tables.trees.files = "consistent-trees/tree_0_0_0.dat"',
    ]
    with pytest.raises(InputError, match=r"scale factor.*add a column snapnum"):
        list(publish(write_text(folder / "run.toml", *lines)))

    list(publish(write_text(folder / "run.toml", *lines, 'tables.trees.columns.snapnum.expression = "Snap_idx + 17"')))

    assert published(f"{name}.trees").snapshots == tuple(range(17, 65))
    assert registry.get_simulation(name).snapshots[-1].aexp == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"head": 'license = "x"'}, r"no key 'license'. Did you mean licence\?.*name, title"),
        ({"head": 'box_size = "ten"'}, r"box_size: .*number.*'ten'"),
        ({"head": "cosmology.hubble = 67.8"}, r"cosmology.hubble: .*67.8"),
        ({"head": "snapshots = [{ aexp = 1 }]"}, r"snapshots\[1\].snapnum: this key is needed"),
        ({"head": "snapshots = [{ snapnum = 1, aexp = 0.5, zred = 3 }]"}, r"snapshots\[1\]: .*redshift 1, not 3"),
        ({"halos": 'roles = ["id"]'}, r"tables.halos.roles: this holds names"),
        ({"halos": 'roles.id = "snapnum"'}, r"duplicate.*write ids_restart for --ids-restart, .*roles = "),
        ({"head": "public_on = 2030-01-01"}, "needs access"),
        ({"head": 'title = "a\\u0000"'}, "NUL"),
        ({"head": "title = "}, r"not valid TOML.*line 2"),
        ({"halos": 'curve = "morton"'}, r"tables.halos.curve: .*libhilbert, gadget2"),
        ({"halos": 'format = "rockstar"'}, r"tables.halos.format: .*rockstar-list"),
        ({"halos": 'roles.weight = "m"'}, r"tables.halos.roles.weight: .*id, descendant, host"),
        ({"halos": 'columns.m.unit = "furlong"'}, r"tables.halos.columns.m.unit: .*not a known unit"),
        ({"halos": 'columns.mm.unit = "kg"'}, r"tables.halos: columns.mm: .*The columns are id, snapnum"),
        ({"halos": 'columns.w.expression = "mm + 1"'}, r"tables.halos: columns.w.expression: .*no column mm"),
        ({"halos": 'rename.m = "X"'}, "two columns would be called X"),
        ({"halos": 'keep = ["nope"]'}, r"keep: there is no column nope"),
        ({"halos": 'indexes = [["nope"]]'}, r"indexes: there is no column nope"),
        ({"halos": 'foreign_keys = [{ columns = "id", table = "nope" }]'}, r"no table nope.*halos"),
        ({"rest": '[tables.late]\nfiles = "nope*"'}, r"tables.late: files: nothing .* matches nope"),
        ({"rest": '[tables.late]\nfiles = "halos_1.csv"\nroles.id = "snapnum"'}, r"tables.late: .*line 3: duplicate"),
        ({"rest": '[tables.HALOS]\nfiles = "galaxies.csv"'}, "halos twice"),
    ],
)
def test_a_mistake_names_its_key_and_nothing_is_published(run, name, mistake, message):
    with pytest.raises(InputError, match=message):
        run(**mistake)

    assert registry.get_simulation(name) is None


def test_the_manual_s_description_loads_and_its_tree_queries_run(samples, folder, name, query):
    guide, manual = ((DOCS / page).read_text().replace("myrun", name) for page in ("publishing.md", "tables.md"))
    for file in samples.glob("rockstar/out_*.list"):
        shutil.copy(file, folder)
    write_text(folder / "galaxies.csv", "galaxyId,snapnum,haloId,Mstar", "1,30,0,2.5")

    list(publish(write_text(folder / "run.toml", re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1])))

    history, sizes, mergers = map(query, re.findall(r"```sql\n(.*?)```", manual, re.DOTALL))
    assert len(set(history["zred"].to_pylist())) == len(history) > 10
    assert (len(sizes), max(sizes["nodes"].to_pylist())) == (222, 43)
    assert all(1 / 3 < ratio <= 1 for ratio in mergers["ratio"].to_pylist())
    assert len(mergers) > 0


@pytest.mark.parametrize(
    "section",
    [Description, AuthorSection, CosmologySection, SnapshotSection, TableSection, ColumnSection, ForeignKeySection],
)
def test_every_key_is_in_the_manual(section):
    quoted = " ".join(re.findall(r"`([^`\n]+)`", (DOCS / "publishing.md").read_text()))

    assert set(section.model_fields) <= set(re.findall(r"\w+", quoted))
