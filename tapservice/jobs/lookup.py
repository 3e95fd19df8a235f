"""Finds jobs and their results, and checks that the caller may see them."""

from django.db.models import QuerySet
from django.utils import timezone

from tapservice.accounts.callers import job_caller
from tapservice.catalog.access import Viewer
from tapservice.catalog.access_history import may_read
from tapservice.errors import ForbiddenError, NotFoundError
from tapservice.jobs.models import Job, is_id
from tapservice.jobs.results import StoredResult, stored_result


class NoSuchJobError(NotFoundError):
    def __init__(self) -> None:
        super().__init__("There is no such job. It may have been deleted, or have passed its destruction time.")


def find_job(job_id: str, viewer: Viewer) -> Job:
    """An anonymous job is open to whoever knows its id; any other only to its owner."""
    job = Job.objects.filter(pk=job_id).first() if is_id(job_id) else None
    if job is None or job.destruction <= timezone.now():
        raise NoSuchJobError
    if job.owner_id not in (None, viewer.user_id) and not viewer.is_operator:
        raise ForbiddenError("This job is another user's. Sign in as its owner.")
    return job


def find_shared_job(share_key: str) -> Job:
    if job := Job.objects.filter(share_key=share_key, destruction__gt=timezone.now()).first():
        return job
    raise NotFoundError("This link leads to no result. It was withdrawn, or its job has been deleted.")


def jobs_of(viewer: Viewer, visitor: str) -> QuerySet[Job]:
    """Return a user's jobs, or those that an anonymous client made under its cookie, newest first."""
    jobs = Job.objects.filter(destruction__gt=timezone.now()).order_by("-created")
    if viewer.user_id is not None:
        return jobs.filter(owner_id=viewer.user_id)
    return jobs.filter(visitor=visitor) if visitor else jobs.none()


def result_of(job: Job) -> StoredResult:
    """Return a job's result, unless its owner has since lost access to a table that it was read from."""
    if (stored := stored_result(job)) is None:
        raise NotFoundError(job.error or f"The job has no result: it is {job.phase}.")
    owner = job_caller(job.owner_id, job.caller_key).viewer
    if stored.identities is None:
        raise ForbiddenError(
            "This result is closed: an earlier version stored it, and kept no record of who may see the data that it "
            "was read from. Run the query again."
        )
    if not may_read(owner, stored.identities):
        raise ForbiddenError("The job's owner no longer has access to the data in this result.")
    return stored
