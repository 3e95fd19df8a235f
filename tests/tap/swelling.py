"""Small files that hold large tables."""

import io
import struct
from base64 import b64encode

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import igzip

COUNT = "SELECT COUNT(*) FROM TAP_UPLOAD.u"


def packed(*pieces):
    """Gzip bytes, and pairs of bytes and how often they are repeated. A run of whole MB is packed only once."""
    members = []
    for data, count in (each if isinstance(each, tuple) else (each, 1) for each in pieces):
        step = max(1_000_000 // len(data), 1)
        members += [igzip.compress(data * step) * (count // step), igzip.compress(data * (count % step))]
    return b"".join(members)


def parquet(values, repeats=1, **options):
    table = pa.table({"x": values})
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, compression="zstd", **options) as writer:
        for _ in range(repeats):
            writer.write_table(table)
    return file.getvalue()


def parquet_rows(millions):
    return parquet(np.zeros(1_000_000, np.int16), millions)


def votable(field, kind, *data):
    opening, closing = f"<{kind}>", f"</{kind}>"
    if kind != "TABLEDATA":
        opening, closing = f'{opening}<STREAM encoding="base64">', f"</STREAM>{closing}"
    head = f'<VOTABLE><RESOURCE><TABLE><FIELD name="x" {field}/><DATA>{opening}'
    return packed(head.encode(), *data, f"{closing}</DATA></TABLE></RESOURCE></VOTABLE>".encode())


def fits(form, width, rows):
    def header(**cards):
        return ("".join(f"{key:8}= {value}".ljust(80) for key, value in cards.items()) + "END").ljust(2880).encode()

    first = header(SIMPLE="T".rjust(20), BITPIX=8, NAXIS=0)
    shape = {"BITPIX": 8, "NAXIS": 2, "NAXIS1": width, "NAXIS2": rows, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": 1}
    second = header(XTENSION="'BINTABLE'", **shape, TTYPE1="'x'", TFORM1=f"'{form}'")
    return packed(first, second, (b"x", width * rows), (b"\0", -width * rows % 2880))


_TEXT = 'datatype="char" arraysize="*"'
_ECSV = b"# %ECSV 1.0\n# ---\n# datatype:\n# - {name: x, datatype: string}\nx\n"


def _binary_cell(size, flags):
    start = flags + struct.pack(">I", size) + b"xx"[: 2 - len(flags)]
    rest = size - 2 + len(flags)
    return b64encode(start), (b64encode(b"xxx"), rest // 3), b64encode(b"x" * (rest % 3)) + b"\n"


# How to make a table of one cell, of so many bytes
CELLS = {
    "TABLEDATA": lambda size: votable(_TEXT, "TABLEDATA", b"<TR><TD>", (b"x", size), b"</TD></TR>"),
    "BINARY": lambda size: votable(_TEXT, "BINARY", *_binary_cell(size, b"")),
    "BINARY2": lambda size: votable(_TEXT, "BINARY2", *_binary_cell(size, b"\0")),
    "empty array": lambda size: votable(f'datatype="double" arraysize="{size // 8}"', "TABLEDATA", b"<TR><TD/></TR>"),
    "FITS": lambda size: fits(f"{size}A", size, 1),
    "Parquet": lambda size: parquet(["x" * size], write_statistics=False),
    "Parquet array": lambda size: parquet(pa.ListArray.from_arrays([0, size // 8], np.zeros(size // 8, np.int8))),
    "ECSV": lambda size: packed(_ECSV, (b"x", size), b"\n"),
    "CSV": lambda size: packed(b"x\n", (b"x", size), b"\n"),
}
