"""Serves a user's account page: limits and usage, tokens, and saved and cited queries."""

from django.contrib import messages
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.accounts.tokens import new_token
from tapservice.citations.lookup import citations_of
from tapservice.errors import LimitError
from tapservice.jobs import quota
from tapservice.links import tap_url
from tapservice.web.accounts.authentication import account_page

MAX_TOKENS = 100


@never_cache
@account_page("GET", "POST")
def account(request: HttpRequest, caller: Caller) -> HttpResponse:
    user, token = User.objects.get(pk=caller.viewer.user_id or 0), ""
    if request.method == "POST":
        if (revoked := request.POST.get("revoke", "")).isdecimal():
            user.tokens.filter(pk=int(revoked[:18])).delete()
            messages.success(request, "The token is revoked.")
            return redirect("accounts:account")
        if user.tokens.count() >= MAX_TOKENS:
            raise LimitError(f"You have {MAX_TOKENS} tokens, which is the limit. Revoke some.")
        token = new_token(user, request.POST.get("name", "").replace("\0", "").strip()[:100] or "unnamed")
    limits = caller.limits
    context = {
        "account": user,
        "groups": sorted(caller.viewer.groups),
        "limits": limits,
        "results_use": f"{megabytes(quota.used_bytes(caller.key))} of {megabytes(limits.results_mb * 1e6)}",
        "mydb_use": f"{megabytes(mydb.used_bytes(user.pk))} of {megabytes(limits.mydb_mb * 1e6)}",
        "tokens": user.tokens.order_by("created"),
        "new_token": token,
        "queries": user.queries.order_by("name"),
        "citations": citations_of(user.pk),
        "tap_url": tap_url(request),
    }
    return render(request, "accounts/account.html", context)
