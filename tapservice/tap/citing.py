"""Lets scripts cite a job, read a citation, and run its query again."""

from django.http import HttpRequest, HttpResponseBase, JsonResponse

from tapservice.accounts.callers import Caller
from tapservice.citations import reruns
from tapservice.citations.citing import cite_job
from tapservice.citations.lookup import find_citation
from tapservice.citations.records import as_json
from tapservice.engine.executors import engine_named
from tapservice.errors import SignInError
from tapservice.jobs.lookup import find_job
from tapservice.jobs.models import Phase
from tapservice.jobs.visitors import new_visitor, remember_visitor, visitor_of
from tapservice.links import absolute_url, service_address
from tapservice.tap.endpoints import endpoint, see_other
from tapservice.tap.parameters import read_parameters


@endpoint("POST")
def cite(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponseBase:
    if caller.viewer.user_id is None:
        raise SignInError("Citing a query needs an account. Sign in, run the query as a job, and cite that.")
    key = cite_job(find_job(job_id, caller.viewer), caller).key
    return _leading_to(absolute_url(request, "citing:citation", key))


@endpoint("GET", "HEAD")
def citation(request: HttpRequest, caller: Caller, key: str) -> HttpResponseBase:
    return JsonResponse(as_json(request, find_citation(key, caller)))


@endpoint("POST")
def rerun(request: HttpRequest, caller: Caller, key: str) -> HttpResponseBase:
    found, visitor = find_citation(key, caller), visitor_of(request) or new_visitor()
    engine = engine_named(read_parameters(request).get("engine", ""))
    job = reruns.start_rerun(found, caller, visitor, service_address(request), engine=engine)
    response = _leading_to(absolute_url(request, "tap:verdict", found.citation.key, job.id))
    return remember_visitor(request, response, job.visitor)


@endpoint("GET", "HEAD")
def verdict(request: HttpRequest, caller: Caller, key: str, job_id: str) -> HttpResponseBase:
    cited = find_citation(key, caller).citation
    job = reruns.find_rerun(cited, job_id, caller)
    outcome = reruns.outcome_of(cited, job)
    document = {
        "job": absolute_url(request, "tap:job", job.id),
        "phase": job.phase,
        "verdict": outcome.verdict,
        "message": outcome.message,
        "checksum": outcome.checksum or None,
        "result": absolute_url(request, "tap:result", job.id) if job.phase == Phase.COMPLETED else None,
    }
    return JsonResponse(document)


def _leading_to(url: str) -> HttpResponseBase:
    """The body has the address too, for clients that do not follow redirects, such as curl."""
    response = see_other(url)
    response.content = f"{url}\n"
    return response
