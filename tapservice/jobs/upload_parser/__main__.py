"""Runs the fork server, whose children each parse one file. It uses neither Django nor the database."""

import importlib
import os
import re
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from pathlib import Path

import pyarrow as pa

from tapservice.errors import CosmotapError, InputError
from tapservice.formats import sniffing
from tapservice.formats.limits import check_descriptions, prefix_errors
from tapservice.formats.readers import read_table, recognise
from tapservice.formats.text import TextOptions
from tapservice.jobs.upload_parser.messages import PARSE_PARAMETERS, ParsedHeader, ParseRequest
from tapservice.utils.forkserver import limit_memory, serve

_MAX_NOTES, _MAX_MESSAGE_LENGTH = 100, 2000
_TEXT_MEMORY_MB = 128
_MAX_THREADS = 4


def handle_request(parent: Connection) -> None:
    parent.send(None)
    request: ParseRequest = parent.recv()
    tempfile.tempdir = str(request.path.parent)
    sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115 (on a terminal, readers would show their progress)
    limit_memory(request.memory_bytes)
    try:
        for message in _read(request):
            parent.send(message)
        parent.send(None)
    except MemoryError:
        parent.send(request.out_of_memory())
    except CosmotapError as error:
        parent.send(type(error)(_for_users(str(error))))
    except Exception:
        parent.send(RuntimeError(traceback.format_exc()[-4 * _MAX_MESSAGE_LENGTH :]))


def _read(request: ParseRequest) -> Iterator[ParsedHeader | bytes]:
    path, label, limits = request.path, request.label, request.limits
    if recognise(path, label) == "hdf5":  # libhdf5 is not safe with untrusted files
        raise InputError(f"HDF5 is not taken for {label}. Send VOTable, FITS, Parquet or CSV.")
    table = read_table(
        path,
        label=label,
        part=request.parameters.get("part"),
        max_bytes=request.unpacked_bytes,
        room=limits,
        options=_text_options(request.parameters),
        memory_mb=_TEXT_MEMORY_MB,
    )
    with prefix_errors(label):
        check_descriptions(table.columns)
    notes = [_for_users(note) for note in list(dict.fromkeys(table.notes))[:_MAX_NOTES]]
    params = {name: each for name, each in table.params.items() if len(f"{each.value}{each.unit}") < limits.row_bytes}
    yield ParsedHeader(table.columns, table.row_count, notes, params)
    count = 0
    for batch in table.batches:
        with prefix_errors(label):
            pieces = list(limits.split_batch(table.columns, batch, count))
        yield from (piece.serialize().to_pybytes() for piece in pieces)
        count += batch.num_rows


def _text_options(parameters: Mapping[str, str]) -> TextOptions:
    def listed(name: str) -> tuple[str, ...]:
        return tuple(filter(None, parameters.get(name, "").split(",")))

    if (line := parameters.get("header_line", "")) and not re.fullmatch("[0-9]{1,9}", line):
        raise InputError("--header-line is not the number of a line.")
    words = {name: parameters.get(name, "") for name in ("delimiter", "decimal", "encoding")}
    header_line = int(line) if line else None
    return TextOptions(
        **words, header_line=header_line, text_columns=listed("text_columns"), null_values=listed("null_values")
    )


def _for_users(message: str) -> str:
    if len(message) > _MAX_MESSAGE_LENGTH:
        message = f"{message[: _MAX_MESSAGE_LENGTH // 2]} ... {message[-_MAX_MESSAGE_LENGTH // 2 :]}"
    for name in PARSE_PARAMETERS:
        message = message.replace(f"--{name.replace('_', '-')}", f"the parameter {name.upper()}")
    return message


if __name__ == "__main__":
    for format in ("votable", "fits", "parquet", "arrow", "ecsv"):
        importlib.import_module(f"tapservice.formats.readers.{format}")
    for encoding in ("utf-8", "cp1252"):  # the first calls load chardet's models and compile patterns
        for sniff in (sniffing.compression_of, sniffing.format_of, sniffing.as_utf8):
            sniff("name\nBoötes\n".encode(encoding))
    pa.array([0])  # the first one imports more, such as pandas
    pa.set_cpu_count(min(pa.cpu_count(), _MAX_THREADS))
    serve(handle_request)
