"""Serves the page that cites a job, and the permanent page of a cited query."""

from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render

from tapservice.accounts.callers import Caller
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.access_history import may_read
from tapservice.catalog.visible import catalog_for
from tapservice.citations import reruns
from tapservice.citations.citing import cite_job
from tapservice.citations.eligibility import NotCitableError, check_job
from tapservice.citations.lookup import find_citation
from tapservice.citations.records import as_bibtex, as_json
from tapservice.formats import bibtex
from tapservice.jobs.lookup import find_job
from tapservice.jobs.models import ACTIVE_PHASES
from tapservice.jobs.visitors import new_visitor, remember_visitor, visitor_of
from tapservice.links import service_address
from tapservice.web.accounts.authentication import account_page
from tapservice.web.pages import page, query_url


@account_page("GET", "HEAD", "POST")
def new_citation(request: HttpRequest, caller: Caller) -> HttpResponse:
    """A citation cannot be taken back, so its maker first sees what it will show."""
    if "job" not in request.GET:
        return redirect("web:jobs")
    job = find_job(request.GET["job"], caller.viewer)
    try:
        if request.method == "POST":
            return redirect("citing:citation", cite_job(job, caller).key)
        candidate = check_job(job, caller)
    except NotCitableError as refusal:
        language = job.parameters.get("lang", "").strip()
        context = {"job": job, "refusal": refusal, "rewritten_url": _editor_url(refusal.rewritten, language)}
        return render(request, "citing/new.html", context, status=400 if request.method == "POST" else 200)
    public = catalog_for(ANONYMOUS)
    is_public = all(map(public.simulation, candidate.releases)) and may_read(ANONYMOUS, candidate.identities)
    return render(request, "citing/new.html", {"job": job, "stored": candidate.stored, "is_public": is_public})


@page("GET", "HEAD", "POST")
def citation(request: HttpRequest, caller: Caller, key: str) -> HttpResponseBase:
    found, visitor = find_citation(key, caller), visitor_of(request) or new_visitor()
    cited = found.citation
    response: HttpResponseBase
    if request.method == "POST":
        reruns.start_rerun(found, caller, visitor, service_address(request), after=request.POST.get("after"))
        response = redirect("citing:citation", cited.key)
    else:
        job = reruns.latest_rerun(cited, caller, visitor)
        context = {
            "cited": as_json(request, found),
            "date": cited.created,
            "editor_url": _editor_url(cited.query, cited.language),
            "job": job,
            "is_under_way": job and job.phase in ACTIVE_PHASES,
            "outcome": job and reruns.outcome_of(cited, job),
        }
        response = render(request, "citing/citation.html", context)
    # The cookie comes with the page, so that two quick clicks are known to be one visitor's.
    return remember_visitor(request, response, visitor if caller.viewer.user_id is None else "")


@page()
def bibtex_file(request: HttpRequest, caller: Caller, key: str) -> HttpResponse:
    found = find_citation(key, caller)
    headers = {"Content-Disposition": f'attachment; filename="query-{found.citation.key}.bib"'}
    return HttpResponse(as_bibtex(request, found), f"{bibtex.MEDIA_TYPE}; charset=utf-8", headers=headers)


def _editor_url(query: str, language: str) -> str:
    return query_url(query, lang="PostgreSQL") if language.lower() == "postgresql" else query_url(query)
