"""Runs the service in the foreground: starts its processes, restarts any that dies, and stops them all."""

import logging
import os
import select
import signal
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress

from tapservice import __version__
from tapservice.config import Config, read_config
from tapservice.embedded import servers
from tapservice.errors import CosmotapError
from tapservice.server.listener import listen, local_address, local_url
from tapservice.server.role_processes import ROLES, BackOff, RoleProcess, stop

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8000
GRACE_SECONDS = 5
POLL_SECONDS = 0.2

logger = logging.getLogger(__name__)


def check_port(host: str, port: int) -> None:
    """Fail now if `serve` would fail to listen, before long work that leads up to it."""
    listen(host, port, stall_seconds=1).close()


def serve(
    config: Config,
    *,
    host: str = DEFAULT_HOST,
    port: int = DEFAULT_PORT,
    roles: Sequence[str] = ROLES,
    notes: Callable[[str], Iterable[str]] = lambda url: (),
) -> None:
    """Serve until SIGINT or SIGTERM. `notes` gives more lines for the banner, from the service's base URL."""
    with suppress(KeyboardInterrupt), ExitStack() as cleanup:
        cleanup.callback(servers.release, config)
        listener = cleanup.enter_context(listen(host, port, config.send_seconds)) if "web" in roles else None
        supervisor = _Supervisor(config, [RoleProcess(name, config, listener) for name in dict.fromkeys(roles)])
        cleanup.callback(stop, supervisor.roles, GRACE_SECONDS)
        supervisor.start()
        lines = [f"cosmotap {__version__} runs {', '.join(roles)} on {config.home}"]
        if listener:
            supervisor.wait_until_serving(local_address(listener))
            url = config.public_url.rstrip("/") or local_url(listener)
            lines += [f"  Listening:    {local_url(listener)}"] if config.public_url else []
            lines += [f"  Browser:      {url}/", f"  TAP service:  {url}/tap", *notes(url)]
        print(*lines, "Press Ctrl-C to stop.", sep="\n", flush=True)
        while True:
            time.sleep(POLL_SECONDS)
            supervisor.poll()


class _Supervisor:
    def __init__(self, config: Config, roles: list[RoleProcess]) -> None:
        self.config = config
        self.roles = roles
        self._server_back_offs = {servers.database_url: BackOff(), servers.redis_url: BackOff()}
        self._on_terminal = os.isatty(0)
        self._restart_requested = False

    def start(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        signal.signal(signal.SIGHUP, self._on_sighup)
        for start_server in self._server_back_offs:
            start_server(self.config)
        if self.config.redis_url:
            _check_redis(self.config.redis_url)
        self.poll()

    def poll(self) -> None:
        for start_server, back_off in self._server_back_offs.items():
            if back_off.is_due:
                try:
                    start_server(self.config)
                    back_off.succeeded()
                except CosmotapError as error:
                    logger.error("%s\nTrying again in %g s.", error, back_off.failed())
        if self._restart_requested:
            self._restart_requested = False
            self._restart_roles()
        for role in self.roles:
            role.poll()

    def _restart_roles(self) -> None:
        try:
            config = read_config()
        except CosmotapError as error:
            logger.error("Not restarting. %s", error)
            return
        logger.warning("Restarting. Requests and jobs that are under way will finish.")
        for role in self.roles:
            role.replace(config)

    def wait_until_serving(self, address: tuple[str, int]) -> None:
        with socket.create_connection(address) as probe:
            probe.sendall(b"GET /tap/availability HTTP/1.0\r\nHost: localhost\r\n\r\n")
            while not select.select([probe], [], [], POLL_SECONDS)[0]:
                self.poll()
                if failed := [role.name for role in self.roles if role.failures]:
                    raise CosmotapError(f"The {failed[0]} process stopped as it started. Its messages are above.")
            with probe.makefile("rb") as answer:
                status = answer.read().partition(b"\r\n")[0].partition(b" ")[2].decode(errors="replace")
        if not status or status.startswith("5"):
            raise CosmotapError(f"The web server answers with {status or 'nothing'}. Its messages are above.")

    def _on_sighup(self, *_: object) -> None:
        # A terminal that closes sends the same signal, and then nobody is left to press Ctrl-C.
        if self._on_terminal and not os.isatty(0):
            raise KeyboardInterrupt
        self._restart_requested = True


def _check_redis(url: str) -> None:
    """Fail if Redis cannot be reached. Celery would retry for ever, and no job would run."""
    from kombu import Connection

    try:
        if not url.startswith(("redis://", "rediss://", "redis+socket://")):
            raise ValueError("the URL is not of the form redis://[:PASSWORD@]HOST:PORT/0")
        with Connection(url, transport_options={"socket_connect_timeout": 5, "socket_timeout": 5}) as connection:
            connection.ensure_connection(max_retries=0)
    except Exception as error:  # from kombu, redis or the URL's parser
        raise CosmotapError(
            f"The Redis server named by COSMOTAP_REDIS_URL cannot be used: {str(error).rstrip('.')}. "
            "Correct that setting, or remove it to use the embedded server."
        ) from None
