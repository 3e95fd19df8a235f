"""A load of particles that is large enough for every stage to have its thread."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest.pipeline import ingest
from tapservice import sorting
from tapservice.errors import InputError
from tapservice.metadata.row_filters import InRanges
from tests.store.parquet.support import select
from tests.store.support import BOX, contents

COUNT = 250_000


@pytest.fixture
def particles(monkeypatch, set_memory):
    set_memory(16)
    monkeypatch.setattr(sorting, "_OVERLAP_FROM_BYTES", 0)
    rng = np.random.default_rng(6)
    positions = {axis: rng.uniform(0, BOX, COUNT).astype(np.float32) for axis in "xyz"}
    return pa.table({"particleId": rng.permutation(COUNT), **positions})


def load(rows, sim, folder):
    pq.write_table(rows, path := folder / "particles.parquet")
    return ingest(f"{sim}.particles", [path], box_size=BOX, storage="parquet").table


def test_every_particle_arrives_with_its_cells_in_order_of_key(particles, sim, tmp_path):
    stored = contents(table := load(particles, sim, tmp_path))

    assert stored.select(particles.column_names).sort_by("particleId").equals(particles.sort_by("particleId"))
    assert (np.diff(stored["phkey"].to_numpy()) >= 0).all()
    assert (stored["iy"].to_numpy() == stored["y"].to_numpy().astype(float) * 1024 // BOX).all()
    assert sum(table.column("z").distribution.counts) == COUNT
    assert (len(select(table)), len(select(table, InRanges("c_particleid", [777], [777])))) == (8, 1)


def test_a_repeated_id_is_reported_with_both_its_rows(particles, sim, tmp_path):
    with pytest.raises(InputError, match=rf"row {COUNT + 1}: duplicate id.*row 5\."):
        load(pa.concat_tables([particles, particles.slice(4, 1)]), sim, tmp_path)
