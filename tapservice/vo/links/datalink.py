"""Serves DataLink, which leads from a halo's id to its page, tree, profile and particles."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from urllib.parse import urlencode, urljoin

import pyarrow as pa
from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.errors import CosmotapError, LimitError, UnavailableError
from tapservice.formats.rows import Result, arrow_schema
from tapservice.formats.writers import Format, find_format
from tapservice.links import absolute_url
from tapservice.metadata import Catalog, Column, DataType
from tapservice.tap.downloads import STATUS_HEADER, set_download_headers
from tapservice.tap.endpoints import VOTABLE, endpoint, votable_error_response
from tapservice.tap.parameters import all_values
from tapservice.tap.xml import element
from tapservice.vo.links.halo_data import data_of, title_of
from tapservice.vo.links.identifiers import WantedHalo, as_fault, requested_ids, wanted_halo
from tapservice.web.explore.halo.counterparts import as_id, find_haloes
from tapservice.web.explore.halo.lookups import unsearched_tables
from tapservice.web.explore.queries import LongScanError

STANDARD_ID = "ivo://ivoa.net/std/DataLink#links-1.1"
MEDIA_TYPE = f"{VOTABLE};content=datalink"
MAX_IDS = 100

_COLUMNS = (
    Column("ID", DataType.TEXT, ucd="meta.id;meta.main", description="The ID that was asked for"),
    Column("access_url", DataType.TEXT, ucd="meta.ref.url", description="Where the data or the page is"),
    Column("service_def", DataType.TEXT, ucd="meta.ref", description="Not used"),
    Column("error_message", DataType.TEXT, ucd="meta.code.error", description="Why a link is missing"),
    Column("description", DataType.TEXT, ucd="meta.note", description="What the link leads to"),
    Column("semantics", DataType.TEXT, ucd="meta.code", description="Its term in DataLink's vocabulary"),
    Column("content_type", DataType.TEXT, ucd="meta.code.mime", description="Its media type"),
    Column("content_length", DataType.BIGINT, "byte", "phys.size;meta.file", "Its size, which is not known in advance"),
    Column("local_semantics", DataType.TEXT, ucd="meta.id.assoc", description="Its kind, such as main-branch"),
)

Link = dict[str, str]  # by the names of the columns


@endpoint("GET", "POST", on_error=votable_error_response, wording=as_fault)
def links(request: HttpRequest, caller: Caller, simulation: str = "", table: str = "") -> HttpResponse:
    values = all_values(request, long_lists=True)
    requested_format = values.get("responseformat", [""])[0]
    format, ids = _format(requested_format), requested_ids(values)
    answered = dict(list(ids.items())[:MAX_IDS])
    found = _links_of(caller.catalog(), answered, simulation, table, absolute_url(request, "tap:sync"))
    rows = [{"ID": id, **link} for id in answered for link in found[id]]
    result = _as_result(rows, integer_ids=bool(table) and _is_batch_of_pyvo(request, answered))
    result.overflowed = len(ids) > MAX_IDS
    return _response(result, format, requested_format)


def _links_of(
    catalog: Catalog, ids: Mapping[str, str], simulation: str, table: str, sync_url: str
) -> dict[str, list[Link]]:
    found: dict[str, list[Link]] = {}
    tables: dict[str, dict[str, WantedHalo]] = {}
    for id, snapshot in ids.items():
        try:
            wanted = wanted_halo(catalog, id, snapshot, simulation, table)
            tables.setdefault(wanted.table.qualified_name, {})[id] = wanted
        except CosmotapError as error:
            found[id] = _fault(error)
    for name, haloes in tables.items():
        try:
            found |= dict(_links_in_table(catalog, haloes, sync_url))
        except LongScanError:
            too_large = LimitError(f"{name} is too large to be searched by id. Write a query instead.")
            found |= dict.fromkeys(haloes, _fault(too_large))
        except (LimitError, UnavailableError) as error:
            found |= dict.fromkeys(haloes, _fault(error))
    return found


def _links_in_table(
    catalog: Catalog, wanted: Mapping[str, WantedHalo], sync_url: str
) -> Iterator[tuple[str, list[Link]]]:
    table = next(iter(wanted.values())).table
    rows = find_haloes(catalog, table, [(each.id, each.snapnum) for each in wanted.values()])
    haloes = {}
    for (id, each), halo in zip(wanted.items(), rows, strict=True):
        if halo and each.snapnum in (None, halo.snapnum):
            haloes[id] = halo
        else:
            yield id, _fault(each.not_found())
    with unsearched_tables() as unsearched:
        found = data_of(list(haloes.values())) if haloes else []
    for (id, halo), data in zip(haloes.items(), found, strict=True):
        row, *others = (
            {
                "access_url": f"{sync_url}?{urlencode({'LANG': 'ADQL', 'QUERY': each.query})}",
                "description": each.description,
                "semantics": "#this" if each.kind == "row" else "#auxiliary",
                "content_type": VOTABLE,
                "local_semantics": each.kind,
            }
            for each in data
        )
        page = {
            "access_url": urljoin(sync_url, halo.url),
            "description": f"The page of {title_of(halo)}, with its figures.",
            "semantics": "#preview",
            "content_type": "text/html",
            "local_semantics": "page",
        }
        yield id, [row, page, *others, *map(_gap, sorted(unsearched))]


def _gap(table: str) -> Link:
    error = LimitError(f"Links may be missing, since {table} is too large to be searched for them. Query it instead.")
    return {"error_message": as_fault(error), "semantics": "#auxiliary"}


def _fault(error: CosmotapError) -> list[Link]:
    return [{"error_message": as_fault(error), "semantics": "#this"}]


def _is_batch_of_pyvo(request: HttpRequest, ids: Mapping[str, str]) -> bool:
    """pyvo ticks off the integers that it has posted against the column ID, and fails unless that holds integers."""
    agent = request.headers.get("User-Agent", "").lower()  # a session of the user's own has that of requests
    is_pyvo = request.method == "POST" and ("pyvo/" in agent or agent.startswith("python-requests/"))
    return is_pyvo and bool(ids) and all(as_id(id) is not None and str(int(id)) == id for id in ids)


def _as_result(rows: list[Link], integer_ids: bool) -> Result:
    cells: list[list[str | int | None]] = [[row.get(column.name) for row in rows] for column in _COLUMNS]
    columns = [
        replace(column, ascii=all(str(each).isascii() for each in values))
        for column, values in zip(_COLUMNS, cells, strict=True)
    ]
    if integer_ids:
        columns[0], cells[0] = replace(columns[0], type=DataType.BIGINT), [int(row["ID"]) for row in rows]
    return Result(tuple(columns), [pa.record_batch(cells, schema=arrow_schema(columns))] if rows else [])


def _format(requested: str) -> Format:
    format = find_format(re.sub(r';\s*content\s*=\s*"?datalink"?', "", requested, flags=re.IGNORECASE) or "votable")
    return find_format("votable/td") if format.name == "votable" else format  # DataLink's rule


def _response(result: Result, format: Format, requested: str) -> HttpResponse:
    content = b"".join(format.write(result))
    if format.extension == "vot":
        standard = element("INFO", {"name": "standardID", "value": STANDARD_ID})
        content_type = "text/xml" if requested.strip().lower().startswith("text/xml") else MEDIA_TYPE
        response = HttpResponse(content.replace(b"<TABLE", f"{standard}<TABLE".encode(), 1), content_type=content_type)
    else:
        response = HttpResponse(content)
        set_download_headers(response, format.content_type(requested), format, "links")
    if result.overflowed:
        response[STATUS_HEADER] = "OVERFLOW"
    return response
