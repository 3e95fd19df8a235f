"""Readers and finders in other packages, written with the first release's names, work unchanged."""

from contextlib import ExitStack

import h5py
import numpy as np
import pyarrow as pa

from ingest.analysis.plan import FINDERS
from ingest.finders.base import Finder, Findings, Task
from ingest.finders.schema import MASS, SNAPNUM, draft, id_step, main_id, real
from ingest.finders.snapshot import Conditions, Region
from ingest.readers import Header, InputFile, Reader, Request, TextOptions
from ingest.readers.arrays import array_source
from ingest.readers.gadget_family import CHUNK_NAME, GLOSSARY
from ingest.readers.glossary import present
from ingest.readers.hdf5 import dataset_contents, datasets_in, holds, opened, root_of
from ingest.readers.runs import name_numbers
from ingest.readers.text import TextReader
from tests.ingest.finders.boxes import AMPLE, clustered_box, ordered


class ArrayReader(Reader):
    name = "arrays"

    def recognises(self, file):
        return holds(file, "SubhaloID")

    def header(self, file):
        rows = len(root_of(file, self.name)["SubhaloID"])
        return Header(file.path, self.name, chunk=name_numbers(file.path, CHUNK_NAME).get("chunk"), detail=rows)

    def read(self, headers, request):
        with opened(headers[0]) as root:
            contents = dataset_contents(headers[0], datasets_in(root), headers[0].detail)
        return array_source(headers, [contents], request, GLOSSARY.describe)


class MassFinder(Finder):
    name = summary = table_names = "masses"

    def find(self, task):
        conditions, regions = task.snapshot.conditions, task.snapshot.regions(task.memory, 100)
        assert (type(conditions), type(regions[0])) == (Conditions, Region)
        np.save(task.folder / "mass.npy", sum(region.count for region in regions) * conditions.particle_mass)

    def tables(self, findings):
        columns = main_id("id", ""), SNAPNUM, real("mass", MASS, "", ""), real("age", "Gyr", "", "")
        parts = (
            {"id": [snapnum * id_step(100, 1)], "snapnum": snapnum, "mass": np.load(folder / "mass.npy"), "age": 2.0}
            for snapnum, folder in findings.folders.items()
        )
        yield draft(findings=findings, name=self.name, description="", columns=columns, parts=parts)


def test_a_reader_of_arrays_modelled_on_sublink(tmp_path):
    with h5py.File(tmp_path / "tree.3.hdf5", "w") as root:
        root["SubhaloID"] = [7, 8]
    reader = ArrayReader()
    with ExitStack() as cleanup:
        file = InputFile(tmp_path / "tree.3.hdf5", TextOptions(), cleanup)
        assert reader.recognises(file)
        header = reader.header(file)
        source = reader.read([header], Request(None, TextOptions(), 16, tmp_path, cleanup))

        assert (header.chunk, present(source.columns, {"id": "subhaloid"})) == (3, {"id": "SubhaloID"})
        assert pa.Table.from_batches(source.batches()).to_pydict() == {"SubhaloID": [7, 8]}


def test_a_text_reader_looks_up_its_glossary():
    assert TextReader.glossary.meaning("Mvir").ucd == "phys.mass"


def test_a_finder_with_a_unit_of_its_own(tmp_path):
    snapshot = ordered(tmp_path, clustered_box(1, 1024, 100.0), particle_mass=2.0)
    MassFinder().find(Task(snapshot, tmp_path, AMPLE, is_last=True))
    findings = Findings("run", 100.0, {3: tmp_path}, {}, 10**10, AMPLE)
    [made] = MassFinder().tables(findings)

    assert pa.Table.from_batches(made.rows).to_pylist() == [{"id": 300, "snapnum": 3, "mass": 2048, "age": 2}]
    assert [each.a_exponent for each in made.table.columns[2:]] == [0, None]
    assert next(FINDERS[0].tables(findings=findings)).table.name == "particles"
