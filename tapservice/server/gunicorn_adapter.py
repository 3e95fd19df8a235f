"""A script that runs gunicorn on the listening socket whose descriptor it is given."""

import logging
import resource
import signal
import sys
from typing import Any

from gunicorn.app.base import BaseApplication
from gunicorn.http import message
from gunicorn.util import import_app

from tapservice.config import get_config
from tapservice.monitoring import logs
from tapservice.utils.processes import dying_with_parent

# Each waiting client and each stalled download takes one. With 16, short queries starved beside them.
THREADS = 256
# A GET query may list thousands of ids.
MAX_REQUEST_LINE = 2**20
MAX_OPEN_FILES = 65536


class WebServer(BaseApplication):
    def __init__(self, listener: int) -> None:
        self.listener = listener
        super().__init__()

    def load_config(self) -> None:
        config = get_config()
        die_with_master = dying_with_parent(signal.SIGKILL)
        options = {
            "bind": f"fd://{self.listener}",
            "workers": config.web_processes,
            "worker_class": "tapservice.server.web_worker.WebWorker",
            "threads": THREADS,
            "worker_connections": 4096,
            # Longer than nginx keeps an idle connection, so that it never sends on one that we are closing.
            "keepalive": 75,
            "graceful_timeout": int(config.async_seconds),
            "limit_request_line": MAX_REQUEST_LINE,
            "http_parser": "python",
            # Python's sendfile waits for ever on a stalled client, whatever the socket's send timeout.
            "sendfile": False,
            "control_socket_disable": True,
            "loglevel": "warning",
            "on_starting": lambda server: server.log.error_log.handlers[0].setFormatter(logs.formatter()),
            "post_fork": lambda server, worker: die_with_master(),
        }
        for key, value in options.items():
            self.cfg.set(key, value)

    def load(self) -> Any:
        return import_app("tapservice.wsgi:application")


def _is_news(record: logging.LogRecord) -> bool:
    """Leave out the traceback that gunicorn logs when the socket's timeout drops a stalled client."""
    return not (record.exc_info and isinstance(record.exc_info[1], BlockingIOError))


def main() -> None:
    _, ceiling = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(ceiling, MAX_OPEN_FILES), ceiling))
    # gunicorn's own choice is between 8,190 bytes and no limit at all.
    message.MAX_REQUEST_LINE = MAX_REQUEST_LINE
    logging.getLogger("gunicorn.error").addFilter(_is_news)
    WebServer(int(sys.argv[1])).run()


if __name__ == "__main__":
    main()
