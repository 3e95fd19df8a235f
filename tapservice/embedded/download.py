"""Installs a conda-forge package. Run as `download PACKAGE PREFIX/FILE`, it creates FILE once it has succeeded."""

import asyncio
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from rattler import Gateway, VirtualPackage, install, solve


async def download(package: str, prefix: Path) -> None:
    with TemporaryDirectory(dir=prefix.parent) as scratch:
        gateway = Gateway(cache_dir=Path(scratch, "index"))
        records = await solve(["conda-forge"], [package], gateway=gateway, virtual_packages=VirtualPackage.detect())
        await install(records, prefix, cache_dir=Path(scratch, "packages"), show_progress=False)


if __name__ == "__main__":
    package, complete = sys.argv[1], Path(sys.argv[2])
    try:
        asyncio.run(download(package, complete.parent))
    except Exception as error:  # rattler's errors have no common base
        sys.exit(str(error))
    complete.touch()
    # rattler's threads can crash or hang the interpreter during a normal shutdown.
    os._exit(0)
