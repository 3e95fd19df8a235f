"""The two libraries whose old versions differ most, at their lower bounds. `make test-lowest` tries all of them."""

import os
import subprocess
import sys

import pytest

from tests.lowest.bounds import lower_bounds
from tests.release.sources import write_snapshots


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    if sys.version_info >= (3, 13):
        pytest.skip("the oldest NumPy has no wheel for this Python")
    folder = tmp_path_factory.mktemp("oldest")
    pins = [f"{name}=={lower_bounds()[name]}" for name in ("numpy", "pyarrow")]
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile", "--target", folder]
    subprocess.run([*install, *pins], check=True)
    return folder


@pytest.mark.parametrize(
    "command", ["ingest oldest.raw", "analyse oldest --bdm none --superclusters none"], ids=["ingest", "analyse"]
)
def test_a_snapshot_loads_with_the_oldest_numpy_and_arrow(oldest, cosmotap, tmp_path, monkeypatch, command):
    monkeypatch.setenv("PYTHONPATH", str(oldest), prepend=os.pathsep)
    snapshot, _ = write_snapshots(tmp_path)

    assert "900 rows" in cosmotap(*command.split(), snapshot).stdout
