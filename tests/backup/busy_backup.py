"""A script that backs up its home to a file, while tables are appended to, replaced, converted and dropped."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import django

SNAPSHOTS = (1, 2, 3)
ROWS = 600
AWKWARD = {
    "flag": [True, None],
    "big": [2**63 - 1, None],
    "tiny": [5e-324, float("inf")],
    "vector": [[1.5, 2.5], None],
    "text": ["", None],
}


def main(path):
    from django.contrib.auth.models import User

    from tapservice import store
    from tapservice.accounts.models import SavedQuery
    from tapservice.backup import saving
    from tapservice.store import layout
    from tests.store.support import draft_of, halo_draft, halos, partitions, publish

    layout.PARTITION_FROM_ROWS = 100
    grown = publish(halo_draft(halos(ROWS, SNAPSHOTS), "busy", name="grown", storage="both"))
    publish(draft_of({"n": [3, 1, 2]}, "busy", "replaced"))
    publish(draft_of({"n": [6, 4, 5]}, "busy", "converted", storage="parquet"))
    publish(draft_of(AWKWARD, "busy", "dropped", storage="parquet"), access="survey")
    SavedQuery.objects.create(owner=User.objects.get(), name="count", query="SELECT COUNT(*)\n\tFROM run.haloes")

    def meddle():
        before = partitions(grown)
        publish(halo_draft(halos(ROWS, (4,), first_id=ROWS), "busy", name="grown"), append=True)
        assert partitions(grown) > before
        publish(draft_of({"n": [7]}, "busy", "replaced"), replace=True)
        store.convert("busy", "converted", "postgres")
        store.drop("busy", "dropped")
        store.sweep(grace_seconds=0)
        User.objects.create_user("latecomer")

    save_job_files = saving._save_job_files

    def meddle_first(writer):
        with ThreadPoolExecutor(1) as other:
            other.submit(meddle).result(60)
        return save_job_files(writer)

    saving._save_job_files = meddle_first
    saving.back_up(path)


if __name__ == "__main__":
    django.setup()
    main(Path(sys.argv[1]))
