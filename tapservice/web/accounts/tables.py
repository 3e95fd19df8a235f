"""Serves /mydb, where users upload, rename, share and drop their own tables."""

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.adql.names import listed_name
from tapservice.catalog.user_tables import user_tables
from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError, LimitError
from tapservice.jobs.lookup import find_job, result_of
from tapservice.jobs.results import read_result
from tapservice.jobs.upload_parser.messages import PARSE_PARAMETERS
from tapservice.jobs.uploads import mydb_cancel_check, read_upload, spooled
from tapservice.metadata import USER_SCHEMA, Table
from tapservice.web.accounts.authentication import account_page


class FileForm(forms.Form):
    file = forms.FileField(help_text="VOTable, FITS, Parquet, Arrow, ECSV or CSV. Drop it here, or choose it.")
    name = forms.CharField(required=False, help_text="By default, the file's.")
    box_size = forms.CharField(
        required=False,
        help_text="If its positions lie in a periodic box, that box's side, such as 100 or 100 Mpc/h. "
        "By default, what the file states.",
    )
    positions = forms.CharField(required=False, help_text="The three columns in that box, if they are not x,y,z.")
    h = forms.CharField(required=False, label="h", help_text="For converting units with h, such as 0.7.")


@account_page("GET", "POST")
def tables(request: HttpRequest, caller: Caller) -> HttpResponse:
    problem = None
    if request.method == "POST":
        try:
            messages.success(request, _apply_action(request, caller))
            return redirect("accounts:mydb")
        except CosmotapError as error:
            problem = error
    own = [
        {
            "table": table,
            "size": megabytes(record.size_bytes),
            "listed": listed_name(table),
            "group": record.access if record.group_id else "",
        }
        for record in mydb.records_of(caller.viewer.user_id)
        for table in [record.table()]
    ]
    shared = [table for table in user_tables(caller.viewer) if table.schema.startswith(f"{USER_SCHEMA}_")]
    context = {
        "problem": problem,
        "own": own,
        "shared": [{"table": table, "listed": listed_name(table)} for table in shared],
        "groups": sorted(caller.viewer.groups),
        "shares": caller.viewer.groups or any(each["group"] for each in own),
        "user_name": caller.viewer.name,
        "use": f"{megabytes(mydb.used_bytes(caller.viewer.user_id))} of {megabytes(caller.limits.mydb_mb * 1e6)}",
        "job": request.GET.get("job", ""),
        "file_form": FileForm(),
        "reading_parameters": PARSE_PARAMETERS,
    }
    return render(request, "accounts/mydb.html", context, status=problem.http_status if problem else 200)


def _apply_action(request: HttpRequest, caller: Caller) -> str:
    name = request.POST.get("name", "")
    match request.POST.get("do"):
        case "drop":
            mydb.drop(caller, name)
            return f"{name} is dropped."
        case "rename":
            mydb.rename(caller, name, request.POST.get("new_name", ""))
            return f"{name} is renamed."
        case "share":
            mydb.share(caller, name, group := request.POST.get("group", ""))
            return f"The group {group} can now read {name}." if group else f"Only you can now read {name}."
        case "job":
            table = _from_job(request, caller, name)
        case _:
            table = _from_file(request, caller)
    return f"Saved {table.qualified_name}. Rows: {table.row_count:,}."


def _from_job(request: HttpRequest, caller: Caller, name: str) -> Table:
    job = find_job(request.POST.get("job", ""), caller.viewer)
    stored = result_of(job)
    if stored.overflowed:
        raise CosmotapError("A row limit cut this result, and the table would look whole. Use SELECT ... INTO instead.")
    with read_result(job, stored) as rows:
        return mydb.create(caller, name, rows, stored.layout, watch=mydb_cancel_check(request, caller))


def _from_file(request: HttpRequest, caller: Caller) -> Table:
    form = FileForm(request.POST, request.FILES)
    if not form.is_valid():
        raise InputError(" ".join(f"{form[key].label}: {errors[0]}" for key, errors in form.errors.items()))
    file, config = form.cleaned_data["file"], get_config()
    if file.size > config.upload_bytes:
        raise LimitError(f"The file is larger than the limit of {config.upload_mb:g} MB. Compress it with gzip.")
    name = mydb.check_free(caller, form.cleaned_data["name"] or file.name.partition(".")[0].replace("-", "_"))
    watch = mydb_cancel_check(request, caller)
    with spooled(file) as path, read_upload(path, file.name, request.POST.dict(), watch) as rows:
        table = mydb.create(caller, name, rows, rows.layout, watch=watch)
    for note in rows.notes:
        messages.warning(request, note)
    return table
