"""Every format's files against their known values: read, published, cut and garbled. Formats join in `cases/`."""

import os
import random
import re
import shutil
import tracemalloc

import numpy as np
import pytest

from ingest.pipeline import ingest
from tapservice.errors import InputError
from tests.ingest.readers.cases import listed
from tests.ingest.readers.loading import load

CASES = listed("CASES")
ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", 3))
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@pytest.fixture
def files(case, cases, tmp_path):
    if case.write:
        (cases := tmp_path / "written").mkdir()
        case.write(cases)
    return sorted(cases.glob(case.files))


def read(case, paths):
    return load(*paths, **{key: value for key, value in case.options.items() if key in ("part", "format")})


def assert_values(case, table):
    assert table.num_rows == case.rows
    for name, expected in case.sums.items():
        assert np.nansum(np.asarray(table[name], float)) == pytest.approx(expected, rel=1e-6), name


@every_case
def test_a_case_is_recognised_and_published_with_its_known_values_and_units(case, files, query):
    name = f"case{CASES.index(case)}.rows"
    source, _ = read(case, files)
    report = ingest(name, files, **case.options)

    assert (source.format, source.run.box_size) == (case.format, pytest.approx(case.box_size))
    assert all(re.fullmatch(r"[A-Za-z]\w*", column.name) for column in source.columns)
    assert {each: report.table.column(each).unit for each in case.units} == case.units
    assert {each: report.table.column(each).a_exponent for each in case.a_exponents} == case.a_exponents
    assert any(column.unit_assumed for column in report.table.columns) == case.assumed
    assert (report.trees and report.trees.count) == case.trees
    assert_values(case, query(f"SELECT * FROM {name}"))


@pytest.fixture
def attempt(case, files, tmp_path):
    """Return the content of the largest file, and a function that reads the files with other content in that one."""
    common = files[0].parent.parent if not case.write else tmp_path / "written"
    # Links are enough for the other files, which the reader may look for beside these.
    top = common if common.name not in ("real", "synthetic") else files[0].parent
    copy = tmp_path / "copy"
    shutil.copytree(top, copy, copy_function=os.symlink)
    paths = [copy / path.relative_to(top) for path in files]
    victim = max(paths, key=lambda path: path.stat().st_size)
    whole = victim.read_bytes()
    for folder in (copy, *filter(os.path.isdir, copy.rglob("*"))):
        folder.chmod(0o700)
    victim.unlink()

    def run(content):
        """Return the rows, or None after a clear refusal."""
        victim.write_bytes(content)
        tracemalloc.start()
        try:
            return read(case, paths)
        except InputError as error:
            assert str(copy) in str(error)  # noqa: PT017
            return None
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 200 << 20

    return whole, run


@every_case
def test_a_cut_case_is_refused_or_gives_right_values(case, attempt):
    content, run = attempt
    for cut in random.Random(case.name).choices(range(1, len(content.rstrip(b"\0"))), k=ROUNDS):
        if (outcome := run(content[:cut])) and (case.counts_rows or outcome[1].num_rows == case.rows):
            assert_values(case, outcome[1])


@every_case
def test_a_garbled_case_is_refused_or_keeps_its_rows(case, attempt):
    content, run = attempt
    rng = random.Random(case.name)
    for number in range(ROUNDS):
        # Most of what can mislead a reader is near the start.
        place = rng.randrange(min(len(content), 10 ** (2 + number % 4)))
        outcome = run(content[:place] + rng.randbytes(4) + content[place + 4 :])
        if outcome and case.counts_rows and outcome[0].format == case.format:
            assert outcome[1].num_rows == case.rows, place
