import resource
import signal
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from tapservice import sorting
from tapservice.errors import LimitError
from tapservice.sorting import IntegerSorter, Sorter, repeated_values

KEYS = {
    "random": lambda rng, n: rng.integers(-(2**63), 2**63 - 1, n),
    "equal": lambda rng, n: np.zeros(n, np.int64),
    "clustered": lambda rng, n: np.where(rng.random(n) < 0.9, 5, rng.integers(0, 2**40, n)),
    "falling": lambda rng, n: -np.arange(n),
    "floats": lambda rng, n: rng.choice([-np.inf, -0.0, 0.0, 0.5, 1e300, np.inf], n),
    "extremes": lambda rng, n: rng.choice(np.array([-(2**15), 0, 2**15 - 1], np.int16), n),
}


@pytest.mark.parametrize("memory", [2**30, 200_000, 8_000], ids=["in memory", "one merge", "two merges"])
@pytest.mark.parametrize("kind", KEYS)
def test_the_order_is_that_of_a_stable_sort(tmp_path, kind, memory):
    rng = np.random.default_rng(3)
    count = 2500
    data = pa.table(
        {
            "major": rng.integers(0, 3, count).astype(np.int16),
            "minor": pa.array(KEYS[kind](rng, count), mask=rng.random(count) < 0.05),
            "text": [str(n) for n in range(count)],
        }
    )
    sorter = Sorter(("major", "minor"), memory, tmp_path)
    for batch in data.to_batches(400):
        sorter.add(batch)
    assert not list(tmp_path.iterdir()), "a file with a name could outlive the process"
    expected = sorted(data.to_pylist(), key=lambda row: (row["major"], row["minor"] is None, row["minor"] or 0))
    assert pa.Table.from_batches(sorter.batches()).to_pylist() == expected


def test_many_times_the_memory_is_sorted_within_it(tmp_path):
    memory = 4 * 2**20
    rng = np.random.default_rng(1)
    floor = pa.total_allocated_bytes()
    sorter = Sorter(("key",), memory, tmp_path)
    peak = rows = 0
    for _ in range(200):
        batch = pa.record_batch({name: rng.integers(0, 9, 2000) for name in ["key", *"abcdefg"]})
        sorter.add(batch.take(np.arange(2000)))  # a copy, in memory that Arrow counts
        peak = max(peak, pa.total_allocated_bytes() - floor)
    for batch in sorter.batches():
        rows += batch.num_rows
        peak = max(peak, pa.total_allocated_bytes() - floor)
    assert rows * 64 > 6 * memory
    assert 0 < peak < memory / 2


def test_a_spill_that_does_not_fit_on_the_disk_is_explained(tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    script = (
        "import pathlib, pyarrow; from tapservice.sorting import Sorter;"
        f"Sorter(['a'], 100_000, pathlib.Path({str(tmp_path)!r})).add(pyarrow.record_batch({{'a': range(9999)}}))"
    )
    done = subprocess.run([sys.executable, "-Bc", script], preexec_fn=limit_files, capture_output=True, text=True)
    assert f"LimitError: The disk that holds {tmp_path} has no room" in done.stderr


@pytest.mark.parametrize("memory", [20_000, 10**8])
def test_without_keys_the_rows_keep_their_order(tmp_path, memory):
    rows = pa.record_batch({"n": np.arange(5000)[::-1], "text": [str(n) if n % 7 else None for n in range(5000)]})
    sorter = Sorter((), memory, tmp_path)
    for start in range(0, 5000, 700):
        sorter.add(rows.slice(start, 700))

    assert pa.Table.from_batches(sorter.batches()).to_pydict() == rows.to_pydict()


@pytest.mark.parametrize("memory", [2**30, 100_000], ids=["in memory", "merged"])
@pytest.mark.parametrize("kind", ["random", "equal", "clustered", "falling"])
def test_bare_integers_are_sorted_and_their_repeats_found(tmp_path, monkeypatch, kind, memory):
    monkeypatch.setattr(sorting, "_OVERLAP_FROM_BYTES", 0)
    values = KEYS[kind](np.random.default_rng(4), 200_000)
    sorter = IntegerSorter(memory, tmp_path)
    for some in np.array_split(values, 20):
        sorter.add(some)

    arrays = list(sorter.arrays())
    assert np.concatenate(arrays).tolist() == sorted(values.tolist())
    assert sum(map(len, repeated_values(arrays))) == len(values) - len({*values.tolist()})


def test_runs_that_are_written_in_the_background_keep_the_order_and_report_failures(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "_OVERLAP_FROM_BYTES", 0)
    data = pa.table({"key": np.random.default_rng(5).integers(0, 9, 5000), "row": np.arange(5000)})

    def sort(folder):
        sorter = Sorter(["key"], 200_000, folder, no_room="{reason}")
        for batch in data.to_batches(400):
            sorter.add(batch)
        return pa.Table.from_batches(sorter.batches())

    assert sort(tmp_path).equals(data.sort_by("key"))
    with pytest.raises(LimitError, match="No such file"):
        sort(tmp_path / "absent")
