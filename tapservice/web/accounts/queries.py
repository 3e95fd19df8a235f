"""Serves the pages that save a query, edit it and run it again with new values."""

import re
from contextlib import suppress
from urllib.parse import urlencode

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from tapservice.accounts.callers import Caller
from tapservice.accounts.models import SavedQuery
from tapservice.accounts.saved_queries import find_saved
from tapservice.adql import Variable, bind_query
from tapservice.adql.variables import declared_among, overrides_in, with_values
from tapservice.errors import LimitError, QueryError
from tapservice.links import absolute_url
from tapservice.web.accounts.authentication import FORM_TEMPLATE, account_page
from tapservice.web.units import number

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
    given = request.POST or request.GET
    text = _with_values(given.get("query") or request.GET.get("q", ""), overrides_in(given.dict()), caller)
    draft = SavedQuery(owner_id=caller.viewer.user_id, query=text)
    # The editor posts no name.
    form = QueryForm(request.POST if "name" in request.POST else None, instance=draft)
    if form.is_valid():
        return redirect("accounts:query", form.save().name)
    context = {"form": form, "heading": "Save a query", "action": "Save"}
    if request.POST.get("language") == "PostgreSQL" and re.search(r"\blog\s*\(", draft.query, re.IGNORECASE):
        context["warning"] = "A saved query runs as ADQL, where LOG is the natural logarithm. Write LOG10 for base 10."
    return render(request, FORM_TEMPLATE, context)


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
        variables, problem = tuple(bind_query(saved.query, caller.catalog()).script.variables), ""
    except QueryError as error:
        problem = str(error)
    # The defaults are only placeholders: submitting them would freeze a variable that is computed from another.
    defaults = [(variable.name, _default(variable)) for variable in variables]
    url = f"{absolute_url(request, 'tap:sync')}?{urlencode({'SAVED': saved.name, 'FORMAT': 'csv'})}"
    context = {"saved": saved, "form": form, "defaults": defaults, "problem": problem, "url": url}
    return render(request, "accounts/query.html", context)


def _with_values(text: str, overrides: dict[str, str], caller: Caller) -> str:
    """Write the editor's current values of the variables into the query's text."""
    variables: tuple[Variable, ...] = ()
    with suppress(QueryError):  # an invalid query may be saved too, and so may one that needs an upload
        if overrides := declared_among(text, overrides):
            variables = bind_query(text, caller.catalog(), variables=overrides).script.variables
    return with_values(text, overrides, variables)


def _default(variable: Variable) -> str:
    if variable.value is None:
        return "as in the query"
    return number(float(variable.value), 6) if variable.type.is_float else variable.value
