"""Lists the active jobs, or aborts one."""

from argparse import ArgumentParser
from typing import Any

from tapservice.catalog.access import OPERATOR
from tapservice.jobs.models import Job, Phase
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "List the jobs that are queued or running, or abort one."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--abort", metavar="ID")

    def run(self, **options: Any) -> None:
        if options["abort"]:
            from tapservice.jobs.lifecycle import abort_job
            from tapservice.jobs.lookup import find_job

            abort_job(find_job(options["abort"], OPERATOR))
            self.stdout.write("Aborted.")
            return
        jobs = Job.objects.filter(phase__in=(Phase.QUEUED, Phase.EXECUTING)).select_related("owner").order_by("queued")
        rows = []
        for job in jobs:
            caller, query = str(job.owner or job.caller_key), " ".join(job.query.split())
            rows.append((job.id, job.phase, caller, f"{job.queued:%F %T}", query[:60]))
        self.write_table(("Job", "Phase", "Caller", "Queued (UTC)", "Query"), rows)
