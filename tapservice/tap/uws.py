"""Serves asynchronous jobs under /tap/async, following UWS 1.1."""

import hashlib
import math
import re
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime

from django.db.models.fields.json import KT
from django.http import HttpRequest, HttpResponseBase

from tapservice.accounts.callers import Caller
from tapservice.accounts.saved_queries import with_saved_query
from tapservice.errors import CosmotapError, NotFoundError
from tapservice.formats.writers import find_format
from tapservice.jobs import files, lifecycle
from tapservice.jobs.cancellation import CancelCheck, disconnect_check
from tapservice.jobs.lookup import find_job, find_shared_job, jobs_of, result_of
from tapservice.jobs.models import ACTIVE_PHASES, Job, Phase
from tapservice.jobs.phases import wait_for_change
from tapservice.jobs.results import StoredResult, read_result
from tapservice.jobs.visitors import new_visitor, remember_visitor, visitor_of
from tapservice.links import absolute_url, service_address
from tapservice.metadata.origin import DataOrigin
from tapservice.tap import uws_documents as documents
from tapservice.tap.downloads import refuse_resuming, send_file, send_result, set_download_headers
from tapservice.tap.endpoints import endpoint, see_other, text_response, votable_error_response
from tapservice.tap.parameters import all_values, read_parameters, read_parts
from tapservice.tap.sync import wants_gzip_file
from tapservice.tap.xml import element, xml_response

# pyvo gives up on a reply after 60 s.
LONGEST_WAIT_SECONDS = 50
# pyvo sleeps a second after any reply that is not final, so a job that has just started gets this long to end.
EXTRA_WAIT_SECONDS = 0.8
# Applies without LAST. A client that deletes a job is redirected to the list, which must therefore be quick.
DEFAULT_LIST_LENGTH = 1000
UWS_PHASES = (*Phase.values, "UNKNOWN", "HELD", "SUSPENDED", "ARCHIVED")
_JOB_CONTROLS = ("phase", "action", "executionduration", "destruction", "wait", "csrfmiddlewaretoken")


@endpoint("GET", "HEAD", "POST")
def job_list(request: HttpRequest, caller: Caller) -> HttpResponseBase:
    if request.method != "POST":
        return _list_jobs(request, caller)
    parameters, visitor = read_parameters(request), visitor_of(request) or new_visitor()
    job = lifecycle.create_job(
        caller, visitor, _query_parameters(parameters, caller), read_parts(request), address=service_address(request)
    )
    try:
        _apply_controls(job, parameters)
    except CosmotapError:
        lifecycle.delete_job(job)
        raise
    return remember_visitor(request, see_other(_job_url(request, job)), job.visitor)


@endpoint("GET", "HEAD", "POST", "DELETE")
def job(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponseBase:
    job, parameters = find_job(job_id, caller.viewer), read_parameters(request)
    if request.method == "DELETE" or (request.method == "POST" and "action" in parameters):
        if parameters.get("action", "DELETE").upper() != "DELETE":
            raise CosmotapError("The only ACTION is DELETE.")
        lifecycle.delete_job(job)
        return see_other(absolute_url(request, "tap:jobs"))
    if request.method == "POST":
        return _update(request, job, parameters, caller)
    if "wait" in parameters and _wait(job, parameters, disconnect_check(request)):
        job = find_job(job_id, caller.viewer)
    origin = _readable_origin(request, job)
    return xml_response(documents.job_document(job, _job_url(request, job), _owner(job, caller), origin))


@endpoint("GET", "HEAD", "POST")
def job_setting(request: HttpRequest, caller: Caller, job_id: str, name: str) -> HttpResponseBase:
    """Serve the resources that a client may set: phase, executionduration, destruction and parameters."""
    job = find_job(job_id, caller.viewer)
    if request.method == "POST":
        parameters = read_parameters(request)
        if name == "parameters":
            return _update(request, job, parameters, caller)
        if name not in parameters:
            raise CosmotapError(f"A POST to this resource needs the parameter {name.upper()}.")
        _apply_controls(job, {name: parameters[name]})
        return see_other(_job_url(request, job))
    if name == "parameters":
        return xml_response(element("uws:parameters", documents.NAMESPACES, documents.parameters(job)))
    values = {
        "phase": job.phase,
        "executionduration": documents.duration(job),
        "destruction": documents.timestamp(job.destruction),
    }
    return text_response(values[name])


@endpoint("GET", "HEAD")
def job_fact(request: HttpRequest, caller: Caller, job_id: str, name: str) -> HttpResponseBase:
    """Serve the resources that a client may only read: quote, owner, results and error."""
    job = find_job(job_id, caller.viewer)
    if name == "results":
        results = documents.results(job, _job_url(request, job))
        return xml_response(element("uws:results", documents.NAMESPACES, results))
    if name == "error":
        if job.phase != Phase.ERROR:
            raise NotFoundError(f"The job has no error: it is {job.phase}.")
        return votable_error_response(job.error)
    return text_response(_owner(job, caller) if name == "owner" else "")


@endpoint("GET", "HEAD", resumable=True)
def job_result(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponseBase:
    return _send_job_result(request, find_job(job_id, caller.viewer))


@endpoint("POST", "DELETE")
def job_share(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponseBase:
    job = find_job(job_id, caller.viewer)
    if request.method == "DELETE":
        lifecycle.withdraw_share(job)
        return text_response("The link no longer works.")
    result_of(job)
    return text_response(absolute_url(request, "tap:shared", lifecycle.share_result(job)))


@endpoint("GET", "HEAD", resumable=True)
def shared_result(request: HttpRequest, caller: Caller, share_key: str) -> HttpResponseBase:
    return _send_job_result(request, find_shared_job(share_key))


def _send_job_result(request: HttpRequest, job: Job) -> HttpResponseBase:
    """Send a job's result as it was stored, or in the format that this request asks for."""
    stored = result_of(job)
    asked = read_parameters(request).get("responseformat")
    format = find_format(asked or stored.format)
    gzip_file = not asked and wants_gzip_file(job.parameters, format)
    # The job's id gives access to the whole job, so it stays out of a response that may go to a shared link.
    digest = hashlib.sha256(stored.file.encode()).hexdigest()[:16]
    moved = _readdressed(stored, service_address(request)) if format.has_origin else None
    if format.name == stored.format and not (gzip_file or moved):
        file, etag = files.open_file(stored.file), f'"{digest}"'
        response = send_file(
            request, file, stored.size_bytes, etag, overflowed=stored.overflowed, compress=not format.compressed
        )
    else:
        refuse_resuming(request)
        with ExitStack() as resources:
            result = resources.enter_context(read_result(job, moved or stored))
            response = send_result(request, result, format, resources, may_overflow=False, gzip_file=gzip_file)
    content_type = format.content_type(asked or job.parameters.get("responseformat", ""))
    return set_download_headers(response, content_type, format, f"result-{digest[:8]}")


def _readdressed(stored: StoredResult, address: str) -> StoredResult | None:
    """Return the result with this address in its links, if they name another host.

    Without `public_url` the job's client chose that host, and another reader's client would follow the links there.
    """
    origin = stored.origin
    if not (origin and origin.address) or _host(origin.address) == _host(address):
        return None
    return replace(stored, origin=replace(origin, address=address))


def _host(address: str) -> str:
    return re.sub(r":[0-9]*$", "", address.partition("//")[2].partition("/")[0]).lower()


def _readable_origin(request: HttpRequest, job: Job) -> DataOrigin | None:
    """The origin is closed when the result is."""
    with suppress(CosmotapError):
        if job.result and job.result.get("origin"):
            stored = result_of(job)
            return (_readdressed(stored, service_address(request)) or stored).origin
    return None


def _list_jobs(request: HttpRequest, caller: Caller) -> HttpResponseBase:
    parameters, jobs = read_parameters(request), jobs_of(caller.viewer, visitor_of(request))
    if phases := [phase.upper() for phase in all_values(request).get("phase", [])]:
        if not set(phases) <= set(UWS_PHASES):
            raise CosmotapError(f"PHASE must be one of {', '.join(UWS_PHASES)}.")
        jobs = jobs.filter(phase__in=phases)
    if "after" in parameters:
        # Times are shown in milliseconds, and AFTER must leave out a job whose shown time equals it.
        after = _parse_time("AFTER", parameters["after"])
        jobs = jobs.filter(created__gt=after.replace(microsecond=after.microsecond // 1000 * 1000 + 999))
    if "last" in parameters and not re.fullmatch(r"[0-9]{1,15}", parameters["last"]):
        raise CosmotapError("LAST must be a number of jobs.")
    count = int(parameters.get("last", DEFAULT_LIST_LENGTH))
    rows = list(jobs.values_list("id", "phase", KT("parameters__runid"), "created")[: count + 1])
    if len(rows) > count and "last" not in parameters:  # UWS's way to say that a list is truncated
        query = request.GET.copy()
        query["LAST"] = str(count)
        return see_other(f"{absolute_url(request, 'tap:jobs')}?{query.urlencode()}")
    document = documents.job_list(rows[:count], absolute_url(request, "tap:jobs"), caller.viewer.name)
    response = xml_response(document)
    if len(rows) > count:
        response.write(f"<!-- Only the newest {count} jobs are listed. Ask for more with LAST. -->\n")
    return response


def _update(request: HttpRequest, job: Job, parameters: Mapping[str, str], caller: Caller) -> HttpResponseBase:
    changed, parts = _query_parameters(parameters, caller), read_parts(request)
    if changed or parts:
        lifecycle.set_parameters(job, changed, parts)
    _apply_controls(job, parameters)
    return see_other(_job_url(request, job))


def _query_parameters(parameters: Mapping[str, str], caller: Caller) -> dict[str, str]:
    return {name: value for name, value in with_saved_query(parameters, caller).items() if name not in _JOB_CONTROLS}


def _apply_controls(job: Job, parameters: Mapping[str, str]) -> None:
    if "executionduration" in parameters:
        seconds = _parse_seconds("EXECUTIONDURATION", parameters["executionduration"], lambda value: value >= 0)
        lifecycle.set_duration(job, seconds)
    if "destruction" in parameters:
        lifecycle.set_destruction(job, _parse_time("DESTRUCTION", parameters["destruction"]))
    match parameters.get("phase", "PENDING").upper():
        case "RUN":
            lifecycle.run_job(job)
        case "ABORT":
            lifecycle.abort_job(job)
        case "PENDING":
            pass
        case _:
            raise CosmotapError("PHASE must be RUN or ABORT.")


def _wait(job: Job, parameters: Mapping[str, str], check: CancelCheck) -> bool:
    """Block as WAIT asks, and tell whether the job may have changed."""
    seconds = _parse_seconds("WAIT", parameters["wait"] or "-1", math.isfinite)
    seconds = LONGEST_WAIT_SECONDS if seconds < 0 else min(seconds, LONGEST_WAIT_SECONDS)
    if job.phase not in ACTIVE_PHASES or parameters.get("phase", job.phase).upper() != job.phase:
        return False
    deadline = time.monotonic() + seconds
    if wait_for_change(job.id, job.phase, seconds, check) == Phase.EXECUTING and "phase" not in parameters:
        wait_for_change(job.id, Phase.EXECUTING, min(EXTRA_WAIT_SECONDS, deadline - time.monotonic()), check)
    return True


def _parse_seconds(name: str, text: str, is_valid: Callable[[float], bool]) -> float:
    with suppress(ValueError):
        if is_valid(value := float(text)):
            return value
    raise CosmotapError(f"{name}={text[:80]} is not a number of seconds.")


def _parse_time(name: str, text: str) -> datetime:
    try:
        parsed = datetime.fromisoformat(text.strip())
        return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise CosmotapError(f"{name}={text[:80]} is not a time. Write it like 2030-01-31T12:00:00Z.") from None


def _owner(job: Job, caller: Caller) -> str:
    return "" if job.owner_id is None else caller.viewer.name


def _job_url(request: HttpRequest, job: Job) -> str:
    return absolute_url(request, "tap:job", job.id)
