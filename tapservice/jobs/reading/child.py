"""The side that reads the file. It knows neither Django nor the database."""

import os
import re
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from pathlib import Path

from tapservice.errors import CosmotapError, InputError
from tapservice.formats.readers import read_table, recognise
from tapservice.formats.room import check_descriptions, named
from tapservice.formats.text import TextOptions
from tapservice.jobs.reading.messages import READING_PARAMETERS, Contents, Order
from tapservice.utils.forkserver import limit_memory

_MOST_NOTES, _LONGEST_MESSAGE = 100, 2000
_TEXT_MEMORY_MB = 128


def answer(parent: Connection) -> None:
    parent.send(None)
    order: Order = parent.recv()
    tempfile.tempdir = str(order.path.parent)
    sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115 (on a terminal, readers would show their progress)
    limit_memory(order.memory_bytes)
    try:
        for message in _read(order):
            parent.send(message)
        parent.send(None)
    except MemoryError:
        parent.send(order.out_of_memory())
    except CosmotapError as error:
        parent.send(type(error)(_for_users(str(error))))
    except Exception:
        parent.send(RuntimeError(traceback.format_exc()[-4 * _LONGEST_MESSAGE :]))


def _read(order: Order) -> Iterator[Contents | bytes]:
    path, label, room = order.path, order.label, order.room
    if recognise(path, label) == "hdf5":  # libhdf5 is not made for files from strangers
        raise InputError(f"HDF5 is not taken for {label}. Send VOTable, FITS, Parquet or CSV.")
    table = read_table(
        path,
        label=label,
        part=order.parameters.get("part"),
        max_bytes=order.unpacked_bytes,
        room=room,
        options=_text_options(order.parameters),
        memory_mb=_TEXT_MEMORY_MB,
    )
    with named(label):
        check_descriptions(table.columns)
    notes = [_for_users(note) for note in list(dict.fromkeys(table.notes))[:_MOST_NOTES]]
    params = {name: each for name, each in table.params.items() if len(f"{each.value}{each.unit}") < room.row_bytes}
    yield Contents(table.columns, table.row_count, notes, params)
    count = 0
    for batch in table.batches:
        with named(label):
            pieces = list(room.pieces(table.columns, batch, count))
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
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 2 :]}"
    for name in READING_PARAMETERS:
        message = message.replace(f"--{name.replace('_', '-')}", f"the parameter {name.upper()}")
    return message
