"""Threads that are used again, since starting one takes a tenth of a look-up's time.

ThreadPoolExecutor would do, but it keeps a process from ending while a stream waits for a reader that has gone.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

_Inbox = SimpleQueue[tuple[Callable[[], None], threading.Event]]

_idle: list[_Inbox] = []
os.register_at_fork(after_in_child=_idle.clear)


def run(work: Callable[[], None]) -> threading.Event:
    """Start work that raises nothing, and return the event of its end."""
    try:
        inbox = _idle.pop()
    except IndexError:
        threading.Thread(target=_serve, args=(inbox := _Inbox(),), daemon=True).start()
    inbox.put((work, done := threading.Event()))
    return done


def _serve(inbox: _Inbox) -> None:
    while True:
        work, done = inbox.get()
        work()
        del work  # it holds the stream's last batches
        _idle.append(inbox)
        done.set()
