"""Reads a text file as UTF-8 with Unix line ends, however it was compressed and encoded."""

import codecs
import lzma
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from tapservice.errors import InputError, LimitError
from tapservice.formats.sniffing import as_utf8, compression_of, encoding_of, unpacked

HEAD_BYTES = 1 << 17
HEAD_LINES = 300
MAX_LINE_BYTES = 1 << 22
COPY_AGAIN = "Copy or write the file again."


@dataclass(frozen=True)
class TextFile:
    path: Path
    label: str  # its name in messages
    encoding: str = ""
    max_bytes: int | None = None  # once unpacked

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.label}, line {line}: {message}")

    def head(self) -> list[str]:
        """Return the first lines, enough to hold a header and some rows."""
        lines: list[str] = []
        size = 0
        with closing(self.chunks(HEAD_BYTES)) as chunks:
            for chunk in chunks:
                lines += as_utf8(chunk).decode().removesuffix("\n").split("\n")
                size += len(chunk)
                if len(lines) >= HEAD_LINES or size > MAX_LINE_BYTES:
                    break
        return lines

    def chunks(self, size: int, advance: Callable[[float], None] | None = None) -> Generator[bytes, None, None]:
        """Yield whole lines, about `size` bytes at a time. Only the last chunk may lack a line end."""
        rest = b""
        for piece in self._decoded(self._unpacked(size, advance)):
            if b"\r" in piece or rest.endswith(b"\r"):
                piece, rest = rest + piece, b""
                held = b"\r" if piece.endswith(b"\r") else b""  # its "\n" may start the next piece
                piece = _unix_line_ends(piece.removesuffix(held)) + held
            end = piece.rfind(b"\n") + 1
            if end:
                yield b"".join((rest, memoryview(piece)[:end]))
                rest = b""
            rest += piece[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"{self.label} has a line of over {MAX_LINE_BYTES >> 20} MB, so it is no text table.")
        # Old Windows programs end a file with Ctrl-Z.
        if rest := rest.removesuffix(b"\x1a"):
            yield _unix_line_ends(rest)

    def _unpacked(self, size: int, advance: Callable[[float], None] | None) -> Iterator[bytes]:
        compression, total, position = "", 0, 0
        try:
            with self.path.open("rb") as raw:
                compression = compression_of(raw.peek(8))
                stream = unpacked(raw)
                while piece := stream.read(size):
                    total += len(piece)
                    if self.max_bytes is not None and total > self.max_bytes:
                        raise LimitError(f"{self.label} holds more than the limit of {self.max_bytes / 1e6:g} MB.")
                    if advance:
                        advance(raw.tell() - position)
                        position = raw.tell()
                    yield piece
        except (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
            if compression:
                raise InputError(
                    f"{self.label}: the {compression} data are cut off or damaged ({error}). {COPY_AGAIN}"
                ) from None
            raise InputError(f"{self.label} cannot be read: {getattr(error, 'strerror', error)}.") from None

    def _decoded(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        first = next(pieces, b"")
        encoding = self.encoding or encoding_of(first)
        if encoding == "utf-8-sig" and not self.encoding:  # the threads that parse its blocks call `as_utf8`
            yield first.removeprefix(codecs.BOM_UTF8)
            yield from pieces
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            yield decoder.decode(first).removeprefix("\ufeff").encode()
            for piece in pieces:
                yield decoder.decode(piece).encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.label} is not valid {encoding} text ({getattr(error, 'reason', error)}). It may be cut off "
                "or damaged; if it has another encoding, name that with --encoding."
            ) from None


def _unix_line_ends(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
