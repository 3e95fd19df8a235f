"""Wraps Linux's calls for parent-death signals, subreapers and file locks, which keep processes from being orphaned."""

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


def signal_on_parent_death(signal_number: int) -> Callable[[], None]:
    """Return a `preexec_fn` that has the kernel signal the child when the calling thread ends, even by SIGKILL."""
    parent = os.getpid()

    def set_signal() -> None:
        _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal_number))
        if os.getppid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)

    return set_signal


def module_command(name: str, *arguments: object) -> list[str]:
    """Return the command that runs a module in this Python, without the working folder on its import path."""
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


def adopt_orphans() -> None:
    """Become the parent of any descendant whose own parent dies."""
    _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))


def is_alive(pid: int) -> bool:
    """Whether a process is running. Unlike signal 0, this works for another user's, and is false for a zombie."""
    try:
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


def descriptor_path(descriptor: int) -> str:
    return f"/proc/self/fd/{descriptor}"


def try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    """Lock an open file, if that needs no waiting. The kernel frees the lock however its holders end."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
