"""Checks which skips CI allows, by running pytest in a copy of the tests' configuration."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).resolve().parent
CASES = """
import pytest

def test_samples(samples): assert samples.is_dir()

def test_samples_on_request(request): assert request.getfixturevalue("samples").is_dir()

@pytest.mark.parametrize("name", [])
def test_no_samples_listed(samples, name): assert name

def test_missing_program(): pytest.skip("STILTS is not installed")
"""
NEED_SAMPLES = ("samples", "samples_on_request", "no_samples_listed")


def outcomes(folder, ci):
    """Return each case's outcome by name, and the report, in a clone under `folder`."""
    tests = folder / "clone" / "tests"
    tests.mkdir(parents=True)
    for file in TESTS.glob("*.py"):
        shutil.copy(file, tests)
    (tests / "test_cases.py").write_text(CASES)
    search_path = os.pathsep.join(map(str, [tests.parent, TESTS.parent]))
    report = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", "-rs", "tests/test_cases.py"],
        cwd=tests.parent,
        env=os.environ | {"CI": ci, "PYTHONPATH": search_path},
        capture_output=True,
        text=True,
    ).stdout
    return dict(re.findall(r"^tests/test_cases.py::test_(\w+)\S* ([A-Z]+)", report, re.MULTILINE)), report


@pytest.mark.parametrize(("ci", "other_skip"), [("true", "FAILED"), ("", "SKIPPED")])
def test_without_the_shared_folder_ci_excuses_only_the_tests_that_need_it(tmp_path, ci, other_skip):
    found, report = outcomes(tmp_path, ci)

    assert found == dict.fromkeys(NEED_SAMPLES, "SKIPPED") | {"missing_program": other_skip}
    assert "the sample files are not in ../shared/samples" in report
    assert "empty parameter set" not in report


def test_with_a_shared_folder_that_lacks_the_samples_every_skip_fails_in_ci(tmp_path):
    (tmp_path / "shared").mkdir()

    found, _ = outcomes(tmp_path, "true")

    assert found.keys() == {*NEED_SAMPLES, "missing_program"}
    assert set(found.values()) <= {"FAILED", "ERROR"}
