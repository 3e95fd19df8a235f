"""Compresses a download as it streams."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

from isal import isal_zlib  # six times as fast as zlib's fastest level on BINARY2, for a tenth more bytes

from tapservice.formats.overlap import map_ahead

_GZIP_FRAMING = 31
_LEVEL = 1


def gzip_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield a gzip stream. If `chunks` raises, all that came before can be unpacked, but the stream has no end."""
    packer = isal_zlib.compressobj(_LEVEL, isal_zlib.DEFLATED, _GZIP_FRAMING)
    try:
        with closing(map_ahead(packer.compress, chunks)) as packed:
            yield from filter(None, packed)
    except Exception:
        yield packer.flush(isal_zlib.Z_SYNC_FLUSH)
        raise
    finally:
        if isinstance(chunks, Generator):
            chunks.close()
    yield packer.flush()
