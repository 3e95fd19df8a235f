"""Writes Arrow's IPC file and stream formats, with the result's metadata in the schema."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing

import pyarrow as pa

from tapservice.formats.markup import writable
from tapservice.formats.params import origin_notes
from tapservice.formats.rows import Result, arrow_type
from tapservice.formats.writers.buffering import CHUNK_BYTES, NO_ROOM, reported
from tapservice.formats.writers.sink import Sink
from tapservice.metadata import Column
from tapservice.utils.spill import SpillFile

FIELD_KEYS = ("unit", "ucd", "utype", "xtype", "description", "arraysize")


def described_schema(columns: Sequence[Column]) -> pa.Schema:
    return pa.schema(
        pa.field(
            each.name, arrow_type(each), metadata={key: text for key in FIELD_KEYS if (text := getattr(each, key))}
        )
        for each in columns
    )


def write(result: Result, *, stream: bool = False) -> Iterator[bytes]:
    with ExitStack() as resources:
        batches: Iterable[pa.RecordBatch] = result.batches
        if result.may_overflow:  # the schema comes first, and must say whether it did
            batches = spill = resources.enter_context(closing(SpillFile(NO_ROOM, memory_bytes=CHUNK_BYTES)))
            for batch in reported(result, result.batches):
                spill.append(batch)
        schema, sink = described_schema(result.columns).with_metadata(_notes(result)), Sink()
        # Readers take a stream that stops between two batches for a whole one, so each batch's last byte waits for the
        # next. A failure closes the writer too, but what that adds is never sent.
        with (pa.ipc.new_stream if stream else pa.ipc.new_file)(sink, schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
                yield from sink.take(leave_a_byte=True)
        yield from sink.take()


def _notes(result: Result) -> dict[str, str]:
    notes = {param.name: str(param.value) for param in result.params}
    notes |= {"query": result.query, "warnings": json.dumps(result.warnings), "overflow": json.dumps(result.overflowed)}
    notes["engine"] = result.engine
    return {key: writable(text) for key, text in notes.items() if text} | origin_notes(result.origin)
