import tempfile
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pytest

from tapservice.errors import LimitError
from tapservice.utils.spill import SpillFile

BATCH = pa.record_batch({"n": range(100)})


@pytest.mark.parametrize("memory", [0, 1000, 10**6])
def test_batches_of_any_schema_come_back_in_any_order(tmp_path, memory):
    batches = [BATCH, BATCH.slice(7, 0), pa.record_batch({"text": ["a", None, "c"]}).slice(1), BATCH.slice(90)]
    with closing(SpillFile(None, tmp_path, memory)) as spill:
        for batch in batches:
            spill.append(batch)

        assert [spill[index] for index in (3, 0, 2)] == [batches[index] for index in (3, 0, 2)]
        assert list(spill) == batches
        assert not list(tmp_path.iterdir())


def test_the_disk_is_not_touched_until_the_memory_is_used_up(tmp_path):
    spill = SpillFile("{folder}: {reason}.", tmp_path / "absent", 1000)
    spill.append(BATCH)

    with pytest.raises(LimitError, match="absent: No such file or directory"):
        spill.append(BATCH)


def test_a_message_about_a_full_disk_does_not_hide_another_failure(tmp_path):
    with pytest.raises(FileNotFoundError):
        SpillFile("No room.", tmp_path / "absent").append(BATCH)


@pytest.mark.parametrize(
    ("message", "error", "text"), [("No room in {folder}.", LimitError, "No room in here"), (None, OSError, "No space")]
)
def test_a_full_disk_is_explained_or_left_to_the_caller(monkeypatch, message, error, text):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("r+b", buffering=0))  # noqa: SIM115

    with closing(SpillFile(message, Path("here"))) as spill, pytest.raises(error, match=text):
        spill.append(BATCH)
