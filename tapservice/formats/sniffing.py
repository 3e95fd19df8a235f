"""Tells a file's compression, text encoding and format from its bytes."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from io import BufferedReader
from typing import IO, Any

import pyarrow as pa

START_BYTES = 4096  # enough for every signature
SIGNATURES = {
    "votable": rb"\s*<(\?|!--|!DOCTYPE|(\w+:)?VOTABLE|html)",
    "fits": rb"SIMPLE  =",
    "parquet": rb"PAR1[^\w,;\t\r\n ]",
    "arrow": rb"ARROW1\0\0|\xff{4}",
    "ecsv": rb"\s*#\s*%ECSV",
    "hdf5": rb"(?s)(|.{512}|.{1024}|.{2048})\x89HDF",
}
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda file: pa.CompressedInputStream(file, "zstd")),
}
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
    # Left to choose among all encodings, a detector takes short Western files for Thai or Czech.
    encoding = _detect((start * 2)[:512], ("utf-8", "cp1252", *_WIDE))  # twice, as chardet needs 10 bytes
    return encoding if encoding in _WIDE else "utf-8-sig"


def as_utf8(lines: bytes) -> bytes:
    """Convert whole lines of UTF-8 or Windows-1252 to UTF-8. Return the same object if they are that already."""
    # Amid blank lines, chardet cannot take a value for a magic number, or a last accent for a cut-off UTF-8 character.
    is_utf8 = _detect(lines.center(len(lines) + 1024, b"\n"), ("utf-8",))
    return lines if is_utf8 else lines.decode("cp1252", "replace").encode()


def _detect(data: bytes, candidates: tuple[str, ...]) -> str | None:
    if data.isascii() and b"\0" not in data:  # most blocks are, and chardet would add a third to their reading time
        return "utf-8"
    import chardet

    found = chardet.detect(
        data, max_bytes=len(data), include_encodings=candidates, no_match_encoding=None, compat_names=False
    )
    return found["encoding"]
