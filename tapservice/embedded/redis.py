"""The embedded Redis. It only carries messages, so it keeps nothing on disk."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tapservice.embedded import binaries
from tapservice.embedded.base import EmbeddedServer, is_listening
from tapservice.embedded.server_daemon import Launch


class Redis(EmbeddedServer):
    name = "redis"
    title = "Redis"
    variable = "COSMOTAP_REDIS_URL"

    @property
    def socket(self) -> Path:
        return self.sockets / "redis.sock"

    @property
    def url(self) -> str:
        return f"redis+socket://{self.socket}"

    def is_ready(self) -> bool:
        return is_listening(self.socket)

    @contextmanager
    def prepared(self) -> Iterator[Launch]:
        # It removes its socket as it stops. By then a full path might lead into another home.
        options = {"port": "0", "dir": self.sockets, "unixsocket": self.socket.name, "unixsocketperm": 700, "save": ""}
        arguments = [word for key, value in options.items() for word in (f"--{key}", str(value))]
        yield Launch([str(binaries.redis_server()), *arguments], signal.SIGTERM)
