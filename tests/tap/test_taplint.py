import re
import subprocess

import pytest

from tapservice.catalog.changes import announce_everything
from tapservice.catalog.models import TableRecord

EXPLAINED = {"W-CAP-CULF", "W-EXA-EXVL"}  # in docs/clients.md


@pytest.fixture
def only_demo(demo):
    """Hide the other tests' tables, some of which are malformed on purpose."""
    others = list(TableRecord.objects.filter(owner=None).exclude(simulation__name=demo))
    TableRecord.objects.filter(pk__in=[each.pk for each in others]).update(access="nobody", public_on=None)
    announce_everything()
    yield
    for each in others:
        each.save()


def test_taplint_finds_no_fault_on_the_demo(only_demo, service, stilts):
    command = [stilts, "taplint", f"tapurl={service.tap}", "stages=-LOC", "maxrepeat=999"]

    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout

    totals = re.search(r"^Totals: Errors: (\d+);.* Failures: (\d+)$", report, re.MULTILINE)
    assert totals.groups() == ("0", "0"), "\n".join(re.findall(r"^[EF]-.*", report, re.MULTILINE))
    assert set(re.findall(r"^W-\w+-\w+", report, re.MULTILINE)) <= EXPLAINED
    assert {"TMC", "QAS", "UWS", "MDQ", "UPL", "EXA"} <= set(re.findall(r"^Section (\w+)", report, re.MULTILINE))
