"""Stores results in an S3 bucket, adapting django-storages' backend to large files and many threads."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any
from urllib.parse import urlsplit

from boto3.exceptions import Boto3Error
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from storages.backends.s3 import S3Storage

from tapservice.config import get_config
from tapservice.errors import CosmotapError, UnavailableError

logger = logging.getLogger(__name__)


@contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except (Boto3Error, BotoCoreError, ClientError) as error:
        logger.warning("The bucket of results failed: %r", error)
        raise UnavailableError("The storage for results cannot be reached. Try again later.") from error


class BucketStorage(S3Storage):
    def __init__(self) -> None:
        config = get_config()
        url = urlsplit(config.results_url)
        given = {
            "endpoint_url": config.s3_endpoint,
            "region_name": config.s3_region,
            "access_key": config.s3_access_key,
            "secret_key": config.s3_secret_key,
        }
        client_config = Config(
            connect_timeout=5,
            max_pool_connections=64,
            retries={"mode": "standard"},
            # Many servers other than Amazon's refuse the newer checksums.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        chosen = {name: value for name, value in given.items() if value}
        super().__init__(bucket_name=url.netloc, location=url.path.strip("/"), client_config=client_config, **chosen)

    @cached_property
    def connection(self) -> Any:
        """All threads share one connection. django-storages would spend a tenth of a second on one for each."""
        return super().connection

    def check(self) -> None:
        try:
            self.connection.meta.client.list_objects_v2(Bucket=self.bucket_name, Prefix=self.location, MaxKeys=1)
        except (BotoCoreError, ClientError, ValueError) as error:
            raise CosmotapError(
                f"The bucket {self.bucket_name} of results_url cannot be used: {str(error).rstrip('.')}. See that it "
                "exists, and check s3_endpoint, s3_access_key and s3_secret_key."
            ) from None

    def _open(self, name: str, mode: str = "rb") -> IO[bytes]:
        """django-storages would fetch the whole object before giving its first byte, or any range."""
        with _translate_errors():
            return io.BufferedReader(_S3Reader(super()._open(name, mode).obj))

    _save = _translate_errors()(S3Storage._save)
    delete = _translate_errors()(S3Storage.delete)
    listdir = _translate_errors()(S3Storage.listdir)


class _S3Reader(io.RawIOBase):
    """Streams an object from the position of the last seek."""

    def __init__(self, stored: Any) -> None:
        self._stored = stored
        self._size: int = stored.content_length
        self._position = 0
        self._body: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position != self._position:
            self._close_body()
            self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        with _translate_errors():
            if self._body is None:
                self._body = self._stored.get(Range=f"bytes={self._position}-")["Body"]
            data = self._body.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._close_body()
        super().close()

    def _close_body(self) -> None:
        if self._body is not None:
            self._body.close()
            self._body = None
