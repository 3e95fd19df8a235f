"""Saving a query, and running it again with new values."""

from urllib.parse import urlencode

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from tapservice.accounts.callers import Caller
from tapservice.accounts.models import SavedQuery
from tapservice.accounts.saved import find_saved
from tapservice.adql import Variable, compile_query
from tapservice.errors import LimitError, QueryError
from tapservice.links import absolute_url
from tapservice.web.accounts.signing_in import FORM, account_page

MAX_QUERIES = 500


class QueryForm(forms.ModelForm):
    class Meta:
        model = SavedQuery
        fields = ("name", "description", "query")

    def clean_name(self) -> str:
        name: str = self.cleaned_data["name"]
        others = SavedQuery.objects.filter(owner_id=self.instance.owner_id).exclude(pk=self.instance.pk)
        if others.filter(name__iexact=name).exists():
            raise forms.ValidationError("You have a query of this name already. Choose another, or edit that one.")
        return name


@account_page("GET", "POST")
def new_query(request: HttpRequest, caller: Caller) -> HttpResponse:
    if SavedQuery.objects.filter(owner_id=caller.viewer.user_id).count() >= MAX_QUERIES:
        raise LimitError(f"You have {MAX_QUERIES} saved queries, which is the limit. Delete some.")
    draft = SavedQuery(owner_id=caller.viewer.user_id, query=request.POST.get("query") or request.GET.get("q", ""))
    # The editor posts the text alone.
    form = QueryForm(request.POST if "name" in request.POST else None, instance=draft)
    if form.is_valid():
        return redirect("accounts:query", form.save().name)
    return render(request, FORM, {"form": form, "heading": "Save a query", "action": "Save"})


@account_page("GET", "POST")
def saved_query(request: HttpRequest, caller: Caller, name: str) -> HttpResponse:
    saved = find_saved(caller, name)
    if "delete" in request.POST:
        saved.delete()
        messages.success(request, f"The query {saved.name} is deleted.")
        return redirect("accounts:account")
    form = QueryForm(request.POST if request.method == "POST" else None, instance=find_saved(caller, name))
    if form.is_valid():
        return redirect("accounts:query", form.save().name)
    variables: tuple[Variable, ...] = ()
    try:
        variables, fault = tuple(compile_query(saved.query, caller.catalog()).variables), ""
    except QueryError as error:
        fault = str(error)
    values = {f"@{variable.name}": variable.value or "" for variable in variables}
    url = f"{absolute_url(request, 'tap:sync')}?{urlencode({'SAVED': saved.name, **values, 'FORMAT': 'csv'}, safe='@')}"
    context = {"saved": saved, "form": form, "variables": variables, "fault": fault, "url": url}
    return render(request, "accounts/query.html", context)
