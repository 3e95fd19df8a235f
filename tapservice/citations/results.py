"""Takes the fingerprint of a job's result within the bounds of a web request, and reads that of a citation."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
from django.db import connection

from tapservice.catalog.models import adapter
from tapservice.citations.fingerprints import Fingerprint, Rounding, fingerprint, from_bytes
from tapservice.citations.models import Citation
from tapservice.errors import LimitError
from tapservice.jobs.models import Job
from tapservice.jobs.results import StoredResult, read_result
from tapservice.metadata import Column
from tapservice.utils.semaphore import FairSemaphore

# The checksums of this many computed doubles take 2 s of CPU.
MAX_VALUES = 100_000_000
MAX_BYTES = 1_000_000_000
_readers = FairSemaphore("checksums of results", 2, reserve=1, wait_seconds=20)


def check_size(values: int = 0, size_bytes: int = 0) -> None:
    if values > MAX_VALUES or size_bytes > MAX_BYTES:
        raise LimitError(
            f"A cited result may hold {MAX_VALUES:,} values and {MAX_BYTES // 10**9} GB, and this one has more. "
            "Select fewer rows or columns, or cite the release itself."
        )


def fingerprint_of(job: Job, stored: StoredResult, tolerances: Sequence[float]) -> Fingerprint:
    connection.close()  # back to the pool
    with _readers.held(), read_result(job, stored) as result:
        return fingerprint(stored.columns, _bounded(result.batches), tolerances)


def _bounded(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The stored rows are compressed, so only reading tells how long their texts and arrays are."""
    size = 0
    for batch in batches:
        check_size(size_bytes=(size := size + batch.nbytes))
        yield batch


def columns_of(citation: Citation) -> tuple[Column, ...]:
    return tuple(map(adapter(Column).validate_python, citation.columns))


def cited_fingerprint(citation: Citation) -> Fingerprint:
    rounding = citation.rounding and adapter(Rounding).validate_python(citation.rounding)
    rows = None if citation.rows is None else from_bytes(bytes(citation.rows))
    return Fingerprint(columns_of(citation), citation.row_count, citation.checksum, rounding, rows)
