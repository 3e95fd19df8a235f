"""Runs a cited query again as an ordinary job of whoever asks, and compares its rows once it has ended."""

from dataclasses import replace

from django.db import transaction

from tapservice.accounts.callers import Caller
from tapservice.catalog.models import adapter, to_json
from tapservice.citations.lookup import OpenCitation
from tapservice.citations.models import Citation, Rerun
from tapservice.citations.results import cited_fingerprint, fingerprint_of
from tapservice.citations.verdicts import Outcome, compare, other_shape
from tapservice.errors import CosmotapError, ForbiddenError, LimitError, NotFoundError, UnavailableError
from tapservice.jobs import lifecycle
from tapservice.jobs.lookup import find_job, jobs_of, result_of
from tapservice.jobs.models import ACTIVE_PHASES, Job, Phase

_MORE_SNAPSHOTS = (
    "There is no verdict. The rows differ, but you may see more tables of the release than the cited job could, and "
    "the table redshifts then lists their snapshots too. Sign out, and run it again."
)


def latest_rerun(citation: Citation, caller: Caller, visitor: str) -> Job | None:
    return jobs_of(caller.viewer, visitor).filter(rerun__citation=citation).first()


def find_rerun(citation: Citation, job_id: str, caller: Caller) -> Job:
    job = find_job(job_id, caller.viewer)
    if not citation.reruns.filter(job=job).exists():
        raise NotFoundError("This job is not a rerun of this cited query.")
    return job


def start_rerun(
    found: OpenCitation, caller: Caller, visitor: str, address: str, *, after: str | None = None, engine: str = ""
) -> Job:
    """Return the caller's rerun that is under way, or else start one.

    `after` is the id of the last one that they have seen. Any later one comes from an earlier click, and will do too.
    """
    citation = found.citation
    if found.withdrawn:
        raise ForbiddenError(f"The release {found.withdrawn[0].name} was withdrawn, so the query cannot run again.")
    parameters = {"query": citation.query, "lang": citation.language, "runid": f"cite {citation.key}"}
    with transaction.atomic():
        if not Citation.objects.select_for_update().filter(pk=citation.pk).values_list("pk"):  # a second click waits
            raise NotFoundError("The operator has removed this cited query.")
        job = latest_rerun(citation, caller, visitor)
        if job and (job.phase in ACTIVE_PHASES or after not in (None, job.id)):
            return job
        parameters |= {"engine": engine} if engine else {}
        job = lifecycle.create_job(caller, visitor, parameters, {}, address=address)
        Rerun.objects.create(job=job, citation=citation)
    try:
        lifecycle.run_job(job)  # only now can a worker see it
    except CosmotapError:
        lifecycle.delete_job(job)
        raise
    return job


def outcome_of(citation: Citation, job: Job) -> Outcome:
    if job.phase in ACTIVE_PHASES:
        return Outcome(None, "The query is running again. There is no verdict yet.")
    if job.phase != Phase.COMPLETED:
        return Outcome(None, f"There is no verdict, since the job did not finish. {job.error or 'It was aborted.'}")
    rerun = Rerun.objects.filter(job=job)
    if known := rerun.values_list("outcome", flat=True).first():
        return adapter(Outcome).validate_python(known)
    try:
        outcome = _compared(citation, job)
    except (ForbiddenError, LimitError, NotFoundError) as error:
        return Outcome(None, f"There is no verdict, since the result cannot be read. {error}")
    except UnavailableError as error:
        return Outcome(None, f"There is no verdict yet. {error}")
    rerun.update(outcome=to_json(outcome))
    return outcome


def _compared(citation: Citation, job: Job) -> Outcome:
    stored, cited = result_of(job), cited_fingerprint(citation)
    if stored.overflowed:
        return Outcome(None, f"There is no verdict, since a limit cut the result at {stored.row_count:,} rows.")
    if not (outcome := other_shape(cited, stored.columns, stored.row_count)):
        tolerances = cited.rounding.tolerances if cited.rounding else (0,) * len(cited.columns)
        outcome = compare(cited, fingerprint_of(job, stored, tolerances))
    if not (outcome.is_same or set(citation.identities).issuperset(stored.identities or ())):
        return replace(outcome, verdict=None, message=_MORE_SNAPSHOTS)
    return outcome
