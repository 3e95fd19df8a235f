"""Really full disks: small file systems mounted in the home."""

import os
import subprocess
from contextlib import contextmanager, suppress

import pytest


@contextmanager
def small_disk(folder, size):
    folder.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user cannot mount a small file system")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder])


def fill(folder):
    """Give all free space to the file `filler`."""
    with (folder / "filler").open("ab") as file, suppress(OSError):
        space = os.statvfs(folder)
        os.posix_fallocate(file.fileno(), file.tell(), space.f_bavail * space.f_frsize)
