"""Runs work on daemon threads that are reused, since starting one takes a tenth of a look-up's time.

ThreadPoolExecutor would keep a process from ending while a stream waits for a reader that has gone.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

_idle: list[SimpleQueue[Callable[[], None]]] = []
os.register_at_fork(after_in_child=_idle.clear)


def run_in_background(work: Callable[[], None]) -> None:
    """Start work that raises nothing."""
    try:
        inbox = _idle.pop()
    except IndexError:
        threading.Thread(target=_serve, args=[inbox := SimpleQueue()], daemon=True).start()
    inbox.put(work)


def _serve(inbox: SimpleQueue[Callable[[], None]]) -> None:
    while True:
        inbox.get()()
        _idle.append(inbox)
