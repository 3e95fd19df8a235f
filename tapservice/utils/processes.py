"""Linux's means of tying processes together, so that none outlives its purpose."""

import ctypes
import fcntl
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_prctl = ctypes.CDLL(None).prctl


def dying_with_parent(farewell: int) -> Callable[[], None]:
    """Return a `preexec_fn` that has the child sent `farewell` when the calling thread ends, even by SIGKILL."""
    parent = os.getpid()

    def arrange() -> None:
        _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(farewell))
        if os.getppid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)

    return arrange


def python_module(name: str, *arguments: object) -> list[str]:
    """Return the command that runs a module in this Python, unswayed by files in the working folder."""
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


def adopt_orphans() -> None:
    """Become the parent of any descendant whose own parent dies."""
    _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))


def is_alive(pid: int) -> bool:
    """Unlike signal 0, this works for another user's process, and is not fooled by a zombie."""
    try:
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


def path_of(descriptor: int) -> str:
    return f"/proc/self/fd/{descriptor}"


def try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    """Lock an open file, if that needs no waiting. The kernel frees the lock however its holders end."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
