import re
import subprocess

EXPLAINED = {"W-CAP-CULF", "W-EXA-EXVL"}  # in docs/clients.md


def test_taplint_finds_no_fault_on_the_demo(demo, service, stilts):
    command = [stilts, "taplint", f"tapurl={service.tap}", "stages=-LOC", "maxrepeat=999"]

    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout

    totals = re.search(r"^Totals: Errors: (\d+);.* Failures: (\d+)$", report, re.MULTILINE)
    assert totals.groups() == ("0", "0"), "\n".join(re.findall(r"^[EF]-.*", report, re.MULTILINE))
    assert set(re.findall(r"^W-\w+-\w+", report, re.MULTILINE)) <= EXPLAINED
    assert {"TMC", "QAS", "UWS", "MDQ", "UPL", "EXA"} <= set(re.findall(r"^Section (\w+)", report, re.MULTILINE))
