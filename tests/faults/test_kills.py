"""Every job completes with the right rows, unless kills took all its attempts. `Storm.run` checks each one."""

import os

from tests.faults.site import Site
from tests.faults.storm import Storm
from tests.running import wait_until

ROUNDS = int(os.environ.get("KILL_ROUNDS", "1"))


def test_no_kill_loses_a_job_or_a_row_or_leaves_anything_behind(tmp_path):
    with Site(tmp_path, heartbeat_seconds=4) as site:
        counts = (storm := Storm(site, seed=ROUNDS)).run(ROUNDS)

    print(dict(sorted(counts.items())))
    assert counts["jobs COMPLETED"]
    assert counts["reads of the reloaded table"]
    wait_until(lambda: not storm.leftovers(), 30, "every process to end")
