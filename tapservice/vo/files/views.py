"""Serves a table's Parquet files as a folder, with their checksums and a list of their URLs."""

from django.http import HttpRequest, HttpResponseBase, HttpResponseNotModified, HttpResponseRedirect
from django.shortcuts import render
from django.urls import reverse
from django.utils.http import parse_etags

from tapservice import store
from tapservice.accounts.callers import Caller
from tapservice.errors import NotFoundError
from tapservice.links import absolute_url
from tapservice.metadata import SnapshotView, Table
from tapservice.tap.downloads import send_file
from tapservice.tap.endpoints import endpoint, text_response
from tapservice.vo.lookup import find_table

PARQUET = "application/vnd.apache.parquet"
_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "frame-ancestors 'none'"
)


@endpoint("GET", "HEAD", resumable=True)
def to_index(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponseBase:
    found = _table_with_files(caller, simulation, table)
    return HttpResponseRedirect(reverse("files:index", args=[found.schema, found.name]))


@endpoint("GET", "HEAD", resumable=True)
def index(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponseBase:
    files = store.data_files(found := _table_with_files(caller, simulation, table))
    context = {
        "table": found,
        "simulation": caller.catalog().simulation(found.schema),
        "files": files,
        "size": sum(each.stored.size for each in files),
        "url": _folder_url(request, found),
    }
    response = render(request, "files/index.html", context)
    response["Content-Security-Policy"] = _PAGE_POLICY
    return response


@endpoint("GET", "HEAD", resumable=True)
def sums(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponseBase:
    files = store.data_files(_table_with_files(caller, simulation, table))
    return text_response("".join(f"{each.stored.sha256}  {each.name}\n" for each in files))


@endpoint("GET", "HEAD", resumable=True)
def addresses(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponseBase:
    folder = _folder_url(request, found := _table_with_files(caller, simulation, table))
    return text_response("".join(f"{folder}{each.name}\n" for each in store.data_files(found)))


@endpoint("GET", "HEAD", resumable=True)
def download(request: HttpRequest, caller: Caller, simulation: str, table: str, name: str) -> HttpResponseBase:
    found = _table_with_files(caller, simulation, table)
    if (file := next((each for each in store.data_files(found) if each.name == name), None)) is None:
        raise NotFoundError(
            f"{found.qualified_name} has no file {name[:100]}. If the table was loaded again, its files have other "
            f"names: see {_folder_url(request, found)}"
        )
    etag = f'"{file.stored.sha256}"'
    if etag in parse_etags(request.headers.get("If-None-Match", "")):
        return HttpResponseNotModified(headers={"ETag": etag})
    size = file.stored.size
    response = send_file(request, file.open(), size, etag, overflowed=False, compress=False, takes_slot=True)
    response["Content-Type"] = PARQUET
    return response


def _table_with_files(caller: Caller, simulation: str, name: str) -> Table:
    table = find_table(caller.catalog(), simulation, name)
    title = table.qualified_name
    if not table.in_parquet:
        raise NotFoundError(f"{title} is not stored in Parquet files. Run SELECT * FROM {title} with FORMAT=parquet.")
    if isinstance(table.storage, SnapshotView):
        raise NotFoundError(
            f"{title} is one snapshot of {table.stored_name}, and has no files of its own. Take those of "
            f"{table.stored_name}, or run SELECT * FROM {title} with FORMAT=parquet."
        )
    return table


def _folder_url(request: HttpRequest, table: Table) -> str:
    return absolute_url(request, "files:index", table.schema, table.name)
