"""Finding jobs for a caller."""

import re

from django.db.models import QuerySet
from django.utils import timezone

from tapservice.catalog.access import Viewer
from tapservice.errors import CosmotapError
from tapservice.jobs.models import Job
from tapservice.jobs.results import StoredResult, stored_result


class NoSuchJobError(CosmotapError):
    http_status = 404

    def __init__(self) -> None:
        super().__init__("There is no such job. It may have been deleted, or have passed its destruction time.")


class NoResultError(CosmotapError):
    http_status = 404


class ForbiddenError(CosmotapError):
    http_status = 403


def find_job(job_id: str, viewer: Viewer) -> Job:
    """An anonymous job is open to whoever knows its id; any other only to its owner."""
    if not re.fullmatch(r"[0-9a-f]{32}", job_id):
        raise NoSuchJobError
    try:
        job = Job.objects.get(pk=job_id)
    except Job.DoesNotExist:
        raise NoSuchJobError from None
    if job.destruction <= timezone.now():
        raise NoSuchJobError
    if job.owner_id not in (None, viewer.user_id) and not viewer.is_operator:
        raise ForbiddenError("This job is another user's. Sign in as its owner.")
    return job


def jobs_of(viewer: Viewer, visitor: str) -> QuerySet[Job]:
    """Return a user's jobs, or those that an anonymous client made under its cookie, newest first."""
    jobs = Job.objects.filter(destruction__gt=timezone.now()).order_by("-created")
    if viewer.user_id is not None:
        return jobs.filter(owner_id=viewer.user_id)
    return jobs.filter(visitor=visitor) if visitor else jobs.none()


def result_of(job: Job) -> StoredResult:
    if stored := stored_result(job):
        return stored
    raise NoResultError(job.error or f"The job has no result: it is {job.phase}.")
