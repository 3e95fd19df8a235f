"""The query page."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from tapservice.accounts.callers import Caller
from tapservice.web.pages import page


@page()
def query(request: HttpRequest, caller: Caller) -> HttpResponse:
    return render(request, "base.html")
