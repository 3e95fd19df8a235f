"""Serves the page that creates or withdraws a public link to a job's result."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from tapservice.accounts.callers import Caller
from tapservice.errors import ForbiddenError
from tapservice.jobs import lifecycle
from tapservice.jobs.lookup import find_job, result_of
from tapservice.links import absolute_url
from tapservice.web.accounts.authentication import account_page


@account_page("GET", "POST")
def share(request: HttpRequest, caller: Caller, job_id: str) -> HttpResponse:
    job = find_job(job_id, caller.viewer)
    closed = ""
    try:
        result_of(job)
    except ForbiddenError as error:
        # The link would work again if access were restored, so its owner can still withdraw it.
        if not job.share_key or (request.method == "POST" and "withdraw" not in request.POST):
            raise
        closed = str(error)
    if request.method == "POST":
        (lifecycle.withdraw_share if "withdraw" in request.POST else lifecycle.share_result)(job)
        return redirect("web:jobs") if closed else redirect("accounts:share", job.id)
    url = job.share_key and absolute_url(request, "tap:shared", job.share_key)
    return render(request, "accounts/share.html", {"job": job, "url": url, "closed": closed})
