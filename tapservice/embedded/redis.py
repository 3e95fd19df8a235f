"""Configures the embedded Redis. It only carries messages and metrics, so it keeps nothing on disk."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from tapservice.config import Config
from tapservice.embedded import binaries
from tapservice.embedded.base import EmbeddedServer, is_listening
from tapservice.embedded.server_daemon import ServerCommand


class Redis(EmbeddedServer):
    name = "redis"
    title = "Redis"
    variable = "COSMOTAP_REDIS_URL"

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.socket = self.sockets / "redis.sock"
        self.url = f"redis+socket://{self.socket}"

    def is_ready(self) -> bool:
        return is_listening(self.socket)

    @contextmanager
    def prepare(self) -> Iterator[ServerCommand]:
        # Redis removes its socket as it stops. If the home has moved by then, an absolute path may be another home's.
        options = {"port": "0", "dir": self.sockets, "unixsocket": self.socket.name, "unixsocketperm": 700, "save": ""}
        arguments = [word for key, value in options.items() for word in (f"--{key}", str(value))]
        yield ServerCommand([str(binaries.redis_server()), *arguments], signal.SIGTERM)
