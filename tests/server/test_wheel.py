import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

CHECKOUT = Path(__file__).parents[2]
PREFIXES = {"tapservice": "", "ingest": "", "templates": "tapservice/bundled/", "docs": "tapservice/bundled/"}


def test_the_wheel_holds_every_file_that_the_service_reads(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT]
    needed = {
        f"{prefix}{path.relative_to(CHECKOUT)}"
        for folder, prefix in PREFIXES.items()
        for path in (CHECKOUT / folder).rglob("*")
        if path.is_file() and not {"__pycache__", "node_modules"} & set(path.parts)
    }

    subprocess.run(build, check=True)

    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "tapservice/bundled/docs/operating.md" in needed
        assert needed <= set(wheel.namelist())
