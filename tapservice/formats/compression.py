"""Compressing a download as it streams."""

import zlib
from collections.abc import Generator, Iterable, Iterator

_GZIP_FRAMING = 31
_FASTEST = 1  # catalogues are mostly noise, on which higher levels gain a few per cent for several times the time


def gzip_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield a gzip stream. If `chunks` raises, all that came before can be unpacked, but the stream has no end."""
    packer = zlib.compressobj(_FASTEST, zlib.DEFLATED, _GZIP_FRAMING)
    try:
        for chunk in chunks:
            if packed := packer.compress(chunk):
                yield packed
    except Exception:
        yield packer.flush(zlib.Z_SYNC_FLUSH)
        raise
    finally:
        if isinstance(chunks, Generator):
            chunks.close()
    yield packer.flush()
