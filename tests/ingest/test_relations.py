"""What formats say of their files and of each other: references, companions, copies and assumed units."""

import json
import pickle
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest

from ingest.excerpt.pipeline import make_excerpt
from ingest.pipeline import ingest
from ingest.publication.drafting import draft_description
from ingest.publication.publishing import publish
from ingest.readers import READERS, Header, Reader, TextOptions
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import helper_file
from ingest.readers.glossary import KPC, MPC, with_assumed_unit
from ingest.source import PARTICLES, Links, Reference
from tapservice import store
from tapservice.catalog.access import ANONYMOUS, OPERATOR
from tapservice.catalog.listing import listed_schema
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.store.renaming import rename
from tests.ingest.loading import new_simulation, page, published, stored, write_csv, write_rockstar


class Toy(Reader):
    """A format whose files are JSON with all that a reader could say, as a plug-in might be written."""

    name = "toy"

    def recognises(self, file):
        return file.start.startswith(b'{"toy"')

    def header(self, file):
        said = json.loads(file.path.read_text())
        if "columns" not in said:
            raise helper_file(file.path, "a log", "Name the catalogue.")
        beside = {key: tuple(map(file.path.with_name, said.get(key, ()))) for key in ("pieces", "companions")}
        plain = {key: said[key] for key in ("snapnum", "chunk", "aside", "table_name") if key in said}
        run = Simulation("", box_size=said.get("box"), length_unit=said.get("unit", "") * ("box" in said))
        return Header(file.path, self.name, run, detail=said, **beside, **plain)

    def read(self, headers, request):
        said = headers[0].detail

        def arrays(columns):
            values = {name: np.array(each) for name, each in columns.items()}
            fields = [ArrayField(name, each.dtype) for name, each in values.items()]
            return FileArrays(len(values[fields[0].name]), fields, lambda step: iter([values]))

        def describe(column):
            described = replace(column, unit=said.get("unit", "") * (column.name in "xyz"), description="A value")
            return with_assumed_unit(described) if said.get("assumed") else described

        source = array_source(headers, [arrays(each.detail["columns"]) for each in headers], request, describe)
        references = tuple(Reference(column, subject, "Its own") for column, subject in said.get("refers", {}).items())
        return replace(source, subject=said.get("subject", ""), references=references, links=Links(ids_restart=True))


@pytest.fixture
def toy(database, tmp_path, monkeypatch):
    monkeypatch.setitem(READERS, "toy", Toy())

    def write(name, **said):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({"toy": 1, **said}))
        return path

    return write


@pytest.fixture
def run():
    return new_simulation()


PLACES = {"id": [0, 1], "mass": [1e12, 2e12], "x": [1.0, 2.0], "y": [1.0, 2.0], "z": [1.0, 2.0]}
GROUPS = {"subject": "groups", "columns": {"id": [0, 1]}, "snapnum": 3}
MEMBERS = {
    "refers": {"halo": "groups", "member": PARTICLES},
    "columns": {"halo": [0, 0], "member": [0, 1]},
    "snapnum": 3,
}


def keys(name, viewer=OPERATOR):
    schema = catalog_for(viewer).schema(name.partition(".")[0])
    [table] = [each for each in listed_schema(schema).tables if each.name == name]
    return {key.target_table.partition(".")[2]: key.columns for key in table.keys if len(key.columns) > 1}


def test_references_become_keys_in_any_order_and_follow_renames_drops_and_access(toy, run):
    members = ingest(f"{run}.members", [toy("m", **MEMBERS)], rename={"halo": "owner"})
    assert (members.links, keys(f"{run}.members")) == ("", {})
    assert ("snapnum", "owner") in members.table.indexes

    groups = ingest(f"{run}.groups", [toy("g", **GROUPS)])
    ingest(f"{run}.gas", [toy("p", columns=PLACES, snapnum=3, box=10)], kind="particles", access="registered")
    own = (("snapnum", "snapnum"), ("owner", "id"))
    assert "Links:      members.owner to groups.id" in str(groups)
    assert keys(f"{run}.members") == {"groups": own, "gas": (("snapnum", "snapnum"), ("member", "id"))}
    assert keys(f"{run}.members", ANONYMOUS) == {"groups": own}

    rename(f"{run}.groups", f"{run}.fof")
    store.release(run, "v1")
    store.drop(run, "gas")
    assert keys(f"{run}.members") == {"fof": own}
    assert keys(f"{run}_v1.members").keys() == {"fof", "gas"}
    ingest(f"{run}.fof", [toy("other", columns={"id": [0, 1]}, snapnum=3)], replace=True)
    assert keys(f"{run}.members") == {}


def test_a_reference_leads_to_the_nearest_run_of_a_finder_and_only_within_shared_snapshots(toy, run):
    for name in "one/b017", "one/b020", "one/other", "two/b020":
        ingest(f"{run}.{name.replace('/', '_')}", [toy(f"{name}.groups", **GROUPS)])
    ingest(f"{run}.members", [toy("one/b020.members", **MEMBERS)])
    ingest(f"{run}.later", [toy("one/b020.later", **MEMBERS | {"snapnum": 4})])

    assert (list(keys(f"{run}.members")), keys(f"{run}.later")) == (["one_b020"], {})


@pytest.mark.parametrize("storage", ["postgres", "parquet"])
def test_an_excerpt_keeps_the_members_of_its_haloes_and_their_particles(toy, run, storage):
    members = MEMBERS | {"columns": {"halo": [0, 1], "member": [1, 0]}}
    outside = PLACES | {"x": [8.0, 9.0]}
    ingest(f"{run}.groups", [toy("g", **GROUPS | {"columns": PLACES}, box=10)], storage=storage)
    ingest(f"{run}.members", [toy("m", **members)], storage=storage)
    ingest(f"{run}.particles", [toy("p", columns=outside, snapnum=3, box=10)], storage=storage)

    make_excerpt(run, f"{run}_part", (0, 0, 0, 1.5, 1.5, 1.5))

    assert stored(published(f"{run}_part.members")) == [{"halo": 0, "member": 1, "snapnum": 3}]
    assert [row["id"] for row in stored(published(f"{run}_part.particles"))] == [1]
    assert keys(f"{run}_part.members").keys() == {"groups", "particles"}


def test_a_table_with_trees_keeps_its_mass_function_once_it_is_linked(toy, run):
    ingest(f"{run}.bound", [toy("b", **GROUPS | {"columns": PLACES}, box=10)])
    spheres = {"columns": PLACES | {"descendant": [0, 1]}, "refers": {"id": "groups"}, "box": 10}
    report = ingest(f"{run}.spheres", [toy(f"s{n}", snapnum=n, **spheres) for n in (2, 3)])

    assert report.trees
    assert report.links
    assert f'value="{run}.spheres"' in page(f"/recipes/mass-function?sim={run}")


def test_a_replacement_says_that_it_drops_a_stated_unit(toy, run):
    path = toy("halos", columns=PLACES, unit=KPC, box=10, assumed=True)
    ingest(f"{run}.halos", [path], units={"mass": "Msun"})
    assert "had --unit mass=Msun, and" in " ".join(ingest(f"{run}.halos", [path], replace=True, dry_run=True).notes)


def publish_draft(folder, run):
    text, warnings = draft_description(folder)
    (path := folder / "run.toml").write_text(text.replace(f'name = "{folder.name}"', f'name = "{run}"'))
    return path, warnings, "\n".join(publish(path))


def test_an_assumed_unit_is_called_that_until_the_description_states_one(toy, run, tmp_path):
    toy("run/halos", columns=PLACES, unit=KPC, box=10, assumed=True)
    path, _, report = publish_draft(tmp_path / "run", run)
    assert "Units:      assumed, as the files state none: kpc/h for x, y, z; see --unit" in report
    assert "(unit assumed)" in page(f"/sim/{run}")
    for shown in f"/sim/{run}/halos", f"/recipes/mass-function?sim={run}":
        assert f"The unit of the positions of {run}.halos is assumed" in page(shown)
    draft = path.read_text()
    assert "Units are assumed" in draft

    for stated, x, y in (
        ('columns.x.unit = "kpc/h"\ncolumns.y.description = "Depth"', "A value", "Depth (unit assumed, as the"),
        ("", "A value (unit assumed, as the files state none)", "A value (unit assumed, as the"),
    ):
        path.write_text(f"{draft}\n{stated}")
        list(publish(path))
        table = published(f"{run}.halos")
        assert (table.column("x").description, table.column("x").unit_assumed) == (x, not stated)
        assert table.column("y").description.startswith(y)


@pytest.fixture
def output(toy):
    """Two chunks, a virtual file over them, their parameters, a log, and a file that its reader sets aside."""
    chunk = {"snapnum": 9, "companions": ["params.csv"], "table_name": "halos"}
    paths = [toy(f"run/snap9.{n}", columns={"id": [2 * n, 2 * n + 1]}, chunk=n, **chunk) for n in (0, 1)]
    whole = toy("run/snap9", columns={"id": [0, 1, 2, 3]}, snapnum=9, pieces=["snap9.0", "snap9.1"])
    aside = toy("run/snap9.orphans", columns={"id": [7]}, snapnum=9, aside="it holds only orphans")
    return *paths, whole, aside, toy("run/snap9.log"), write_csv(whole.with_name("params.csv"), {"a": [1], "b": [2]})


@pytest.mark.parametrize("named", [(0, 1), (2,), (0, 1, 2), (1, 2), (0, 1, 2, 3, 4, 5)])
def test_rows_load_once_whichever_copies_and_helpers_are_named(output, run, named):
    report = ingest(f"{run}.halos", [output[each] for each in named], dry_run=True)
    assert report.table.row_count == 4
    assert any("orphans" in note for note in report.notes) == (3 in named)


def test_rows_without_ids_are_not_appended_again_through_a_piece_and_a_helper_file_is_no_repeat(output, run):
    ingest(f"{run}.rows", [output[2], output[4]], roles={"id": ""})
    with pytest.raises(InputError, match="its rows would be there twice"):
        ingest(f"{run}.rows", [output[1]], append=True)
    later = output[0].with_name("snap10")
    later.write_text(json.dumps({"toy": 1, "columns": {"id": [0]}, "snapnum": 10}))
    assert ingest(f"{run}.rows", [later, output[4]], append=True).table.row_count == 5


def test_two_runs_in_one_pattern_are_not_advised_to_drop_their_ids(toy, run):
    with pytest.raises(InputError, match=r"may be copies, or be of different runs\. Name those of one run, once\.$"):
        ingest(f"{run}.groups", [toy(f"{number}/groups", **GROUPS) for number in (0, 1)])


def test_a_helper_alone_is_refused_and_a_file_set_aside_loads_alone(output, run):
    with pytest.raises(InputError, match=r"is a log, and holds no table of its own\. Name the catalogue"):
        ingest(f"{run}.halos", [output[4]])
    assert ingest(f"{run}.halos", [output[3]], dry_run=True).table.row_count == 1


def test_init_drafts_one_table_of_an_output_folder_and_a_changed_companion_loads_it_again(output, toy, run):
    toy("run/snap10.0", columns={"id": [0]}, snapnum=10, chunk=0)
    write_csv(output[0].with_name("cpu.csv"), {"step": [1], "time": [2]})
    path, warnings, report = publish_draft(output[0].parent, run)

    assert [each.name for each in catalog_for(OPERATOR).tables_of(run)] == ["halos", "redshifts"]
    assert 'files = ["snap*[0-9].*[0-9]"]' in path.read_text()
    assert ": 5 rows" in report
    assert [
        name for name in ("snap9 ", "snap9.orphans", "snap9.log", "cpu.csv") if name not in " ".join(warnings)
    ] == []
    assert "unchanged" in next(publish(path))
    write_csv(output[5], {"a": [10], "b": [2]})
    assert "Published" in next(publish(path))


def test_a_draft_loads_without_a_box_until_one_is_given_and_converts_that_of_other_files(toy, run, tmp_path):
    toy("run/halos", columns=PLACES, unit=KPC)
    path, _, report = publish_draft(tmp_path / "run", run)
    assert "No box is known" in report
    assert published(f"{run}.halos").curve is None
    assert f"No box is known for {run}.halos" in page(f"/recipes/mass-function?sim={run}")
    path.write_text(f"box_size = 10.0\n{path.read_text()}")
    list(publish(path))
    assert published(f"{run}.halos").box_size == 10

    toy("run/particles", columns=PLACES, unit=MPC, box=5)
    assert "box_size = 5000.0  # that of the other files, in kpc/h" in draft_description(tmp_path / "run")[0]


def test_files_without_a_box_go_with_the_run_that_lies_nearest(toy, tmp_path):
    for box, snapshots in (50, (1, 2)), (100, (3,)):
        toy(f"L{box}/halos_{snapshots[0]}", columns=PLACES, unit=MPC, snapnum=snapshots[0])
        for snapnum in snapshots:
            toy(f"L{box}/snap_{snapnum}", columns=PLACES, unit=MPC, snapnum=snapnum, box=box)

    draft, warnings = draft_description(tmp_path)

    assert "(box size 100 and 50): snap_3, halos_3." in warnings[0]
    assert warnings[1].endswith("check that they are of this run: halos_1.")
    assert "L100" not in draft


def test_a_folder_of_helper_files_is_refused_with_their_advice(toy):
    with pytest.raises(InputError, match=r"is a log, and holds no table of its own\. Name the catalogue"):
        draft_description(toy("run/log").parent)


def test_numbered_files_never_become_one_snapshot_unnoticed(toy, run):
    def notes(**said):
        paths = [toy(f"out_{n}", columns={"id": [n]}, **said) for n in (1, 2)]
        return " ".join(ingest(f"{run}.halos", paths, dry_run=True).notes)

    assert "neither they nor their rows tell a snapshot" in notes()
    assert "are both taken as snapshot 3" in notes(snapnum=3)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("box_size", 100),
        ("curve", "gadget2"),
        ("across_gaps", True),
        ("renumber", True),
        ("strip_prefixes", True),
        ("no_host", "zero"),
        ("mass_definition", "200c"),
    ],
)
def test_an_option_without_effect_is_reported(database, run, tmp_path, option, value):
    path = write_csv(tmp_path / "a.csv", {"id": [1], "speed": [2.0]})
    [note] = ingest(f"{run}.halos", [path], dry_run=True, **{option: value}).notes
    assert note.startswith(f"--{option.replace('_', '-')} had no effect, as ")


def test_an_option_for_text_is_reported_where_the_format_leaves_it_no_say(database, run, tmp_path):
    with h5py.File(binary := tmp_path / "a.hdf5", "w") as file:
        file["speed"] = [1.0]
    text, options = write_csv(tmp_path / "a.csv", {"a": [1], "b": [2]}), TextOptions(delimiter=",", encoding="utf-8")
    paths = binary, write_rockstar(tmp_path, 1, (0, -1, 1e12)), text

    reports = [ingest(f"{run}.halos", [path], dry_run=True, text=options) for path in paths]

    idle = [[note.split()[0] for note in each.notes if "no effect" in note] for each in reports]
    assert idle == [["--delimiter", "--encoding"], ["--delimiter"], []]


def test_a_sound_file_of_another_kind_is_named_and_not_called_damaged(database, run, tmp_path):
    np.save(tmp_path / "a.npy", np.zeros(99))
    np.savez(tmp_path / "a.npz", np.zeros(99))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(np.zeros(99)))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "a,b\n1,2\n")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.create_group("Header").attrs["Nsubgroups_ThisFile"] = 1
    write_rockstar(tmp_path, 1, (0, -1, 1e12))
    for name, options, words in (
        ("a.npy", {}, "NumPy's own format"),
        ("a.npz", {}, "NumPy's own format"),
        ("a.pkl", {}, "a Python pickle"),
        ("a.zip", {}, "archive"),
        ("a.hdf5", {}, "a variant of subfind-hdf5 .* it lacks .* --format hdf5"),
        ("out_1.list", {"format": "gadget"}, "is rockstar-list, and not gadget"),
    ):
        with pytest.raises(InputError, match=words) as refusal:
            ingest(f"{run}.halos", [tmp_path / name], **options)
        assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
