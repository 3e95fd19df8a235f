"""Tells a file's compression, text encoding and format from its bytes."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from functools import lru_cache
from io import BufferedReader
from typing import IO, Any

import numpy as np
import pyarrow as pa

START_BYTES = 4096  # enough for every signature
SIGNATURES = {
    "votable": rb"\s*<(\?|!--|!DOCTYPE|(\w+:)?VOTABLE|html)",
    "fits": rb"SIMPLE  =",
    "parquet": rb"PAR1[^\w,;\t\r\n ]",
    "ecsv": rb"\s*#\s*%ECSV",
    "hdf5": rb"(?s)(|.{512}|.{1024}|.{2048})\x89HDF",
}
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda file: pa.CompressedInputStream(file, "zstd")),
}
# Left to choose among all encodings, a detector takes short Western files for Thai or Czech.
_NARROW = ("utf-8", "cp1252")
_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32")


def compression_of(start: bytes) -> str:
    return next((name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, start)), "")


def unpacked(file: BufferedReader) -> IO[bytes]:
    """Return a stream of the file's uncompressed bytes, which is `file` itself if it is not compressed."""
    compression = compression_of(file.peek(8))
    return _COMPRESSIONS[compression][1](file) if compression else file


def format_of(start: bytes) -> str:
    """Return the key of the signature with which uncompressed bytes begin, in any encoding, or else "text"."""
    return _signature_of(start) or _signature_of(start.decode(encoding_of(start), "replace").encode()) or "text"


def _signature_of(start: bytes) -> str:
    return next((name for name, signature in SIGNATURES.items() if re.match(signature, start)), "")


def encoding_of(start: bytes) -> str:
    """Return the codec for a file's start: UTF-16, UTF-32, or "utf-8-sig" for all text with one-byte line ends.

    The start cannot tell UTF-8 from Windows-1252, since the first accent may come much later. `as_utf8` does that.
    """
    encoding = _detect_start(start[:256] if len(start) > 8 else start * 2, _NARROW + _WIDE)  # chardet needs 10 bytes
    return encoding if encoding in _WIDE else "utf-8-sig"


def as_utf8(lines: bytes) -> bytes:
    """Convert whole lines of UTF-8 or Windows-1252 to UTF-8. Return the same object if they are that already."""
    if lines.isascii():
        return lines
    # chardet sees only the bytes beyond ASCII, each run with the byte that ends it. That is faster than a whole block,
    # and it cannot take a value for a magic number.
    codes = np.frombuffer(lines, np.uint8)
    telling = codes > 127
    telling[1:] |= telling[:-1]
    encoding = _detect(codes[telling].tobytes() + b"\n", _NARROW)
    return lines if encoding == "utf-8" else lines.decode("cp1252", "replace").encode()


def _detect(data: bytes, candidates: tuple[str, ...]) -> str | None:
    if data.isascii() and b"\0" not in data:  # most files are, and loading chardet's models takes 0.1 s and 30 MB
        return "utf-8"
    import chardet

    return chardet.detect(data, max_bytes=len(data), include_encodings=candidates, compat_names=False)["encoding"]


_detect_start = lru_cache(maxsize=16)(_detect)  # each reader that is asked about a file looks at its start
