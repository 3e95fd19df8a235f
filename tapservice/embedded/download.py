"""A script that installs a conda-forge package: `download PACKAGE PREFIX/FILE` makes FILE when all is in place."""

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


def main() -> None:
    package, complete = sys.argv[1], Path(sys.argv[2])
    try:
        asyncio.run(download(package, complete.parent))
    except Exception as error:  # rattler's errors have no common base
        sys.exit(str(error))
    complete.touch()
    # rattler's threads can crash or hang an interpreter that shuts down in order.
    os._exit(0)


if __name__ == "__main__":
    main()
