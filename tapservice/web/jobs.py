"""Serves the list of a visitor's jobs, and reruns, aborts or deletes them."""

from dataclasses import dataclass

from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.utils import timezone

from tapservice.accounts.callers import Caller
from tapservice.errors import CosmotapError
from tapservice.jobs import lifecycle
from tapservice.jobs.lookup import find_job, jobs_of
from tapservice.jobs.models import ACTIVE_PHASES, Job, JobKind, Phase
from tapservice.jobs.quota import used_bytes
from tapservice.jobs.results import StoredResult, stored_result
from tapservice.jobs.visitors import new_visitor, remember_visitor, visitor_of
from tapservice.links import absolute_url, service_address
from tapservice.web.pages import page

JOBS_PER_PAGE = 25
_BADGE_CLASSES = {Phase.COMPLETED: "success", Phase.ERROR: "error", Phase.EXECUTING: "info", Phase.QUEUED: "info"}


@dataclass(frozen=True)
class JobRow:
    job: Job
    result: StoredResult | None
    result_url: str

    @property
    def badge_class(self) -> str:
        return _BADGE_CLASSES.get(Phase(self.job.phase), "")

    @property
    def is_active(self) -> bool:
        return self.job.phase in ACTIVE_PHASES

    @property
    def is_query(self) -> bool:
        return self.job.kind == JobKind.QUERY

    @property
    def duration(self) -> str:
        if not self.job.started:
            return ""
        seconds = max(0, ((self.job.ended or timezone.now()) - self.job.started).total_seconds())
        if seconds < 1:
            return f"{seconds * 1000:.0f} ms"
        return f"{seconds:.1f} s" if seconds < 60 else f"{seconds // 60:.0f} min {int(seconds % 60)} s"


@page()
def jobs(request: HttpRequest, caller: Caller) -> HttpResponse:
    shown = Paginator(jobs_of(caller.viewer, visitor_of(request)), JOBS_PER_PAGE).get_page(request.GET.get("page"))
    rows = [JobRow(job, stored_result(job), absolute_url(request, "tap:result", job.id)) for job in shown]
    context = {"rows": rows, "shown": shown, "limits": caller.limits, "used_bytes": used_bytes(caller.key)}
    return render(request, "web/jobs.html", context)


@page("POST")
def change_job(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponseBase:
    job, response = find_job(job_id, caller.viewer), redirect("web:jobs")
    match request.POST.get("action"):
        case "abort":
            lifecycle.abort_job(job)
        case "delete":
            lifecycle.delete_job(job)
        case "rerun":
            again = _rerun(job, caller, visitor_of(request) or new_visitor(), service_address(request))
            remember_visitor(request, response, again.visitor)
        case _:
            raise CosmotapError("A job can be rerun, aborted or deleted.")
    return response


def _rerun(job: Job, caller: Caller, visitor: str, address: str) -> Job:
    if "param:" in job.parameters.get("upload", "").lower():
        raise CosmotapError("The job's uploaded file was not kept. Open the job, attach the file again, and run it.")
    again = lifecycle.create_job(caller, visitor, job.parameters, {}, JobKind(job.kind), address)
    try:
        lifecycle.run_job(again)
    except CosmotapError:
        lifecycle.delete_job(again)
        raise
    return again
