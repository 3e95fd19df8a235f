"""Creates, fills and indexes a user's tables, through the routes that CADC defined and pyvo uses."""

from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element as XmlElement
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException, ElementTree
from django.http import HttpRequest, HttpResponse

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.config import MAX_FORM_BYTES, get_config
from tapservice.errors import CosmotapError, InputError
from tapservice.formats.params import known_params
from tapservice.formats.rows import Rows
from tapservice.jobs import lifecycle
from tapservice.jobs.boxes import layout_of, require_box
from tapservice.jobs.models import JobKind
from tapservice.jobs.uploads import mydb_cancel_check, read_upload, spooled
from tapservice.links import absolute_url
from tapservice.metadata import DataType, Param
from tapservice.tap.endpoints import endpoint, see_other, text_response
from tapservice.tap.parameters import TooLargeError, check_size, read_parameters
from tapservice.tap.xml import element

_DELIMITERS = {"text/tab-separated-values": "\t", "text/csv": ","}
# VODataService's older names, which tables described for other services still use.
_TAP_TYPES = {
    "smallint": "short",
    "integer": "int",
    "bigint": "long",
    "real": "float",
    "varchar": "char",
    "timestamp": "char",
}


def create(request: HttpRequest, caller: Caller, name: str) -> HttpResponse:
    from tapservice.formats.readers.table import file_errors, with_vounit
    from tapservice.formats.readers.votable import declared_columns

    mydb.check_free(caller, name)
    if len(text := request.read(MAX_FORM_BYTES + 1)) > MAX_FORM_BYTES:
        raise TooLargeError(f"A table's definition may hold {MAX_FORM_BYTES:,} bytes. Shorten its descriptions.")
    try:
        root = ElementTree.fromstring(text)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise InputError(f"The table's definition is not a VOSI table or a VOTable: {error}.") from None
    if not root.tag.endswith("VOTABLE"):
        text = _as_votable(root)
    elif root.find(".//{*}TR") is not None or (root.findtext(".//{*}STREAM") or "").strip():
        raise InputError("A table's definition must have no rows. Send those to /load afterwards.")
    with file_errors("the table's definition", Path("definition")):
        columns = tuple(map(with_vounit, declared_columns(text)))
    stated: dict[str, Param] = {}
    for each in root.iterfind(".//{*}PARAM"):
        stated |= known_params([(each.get("name"), each.get("value"))], each.get("unit", ""))
    parameters, notes = _url_parameters(request), list[str]()
    require_box([layout := layout_of(columns, stated, parameters, notes.append)], parameters)
    description = root.findtext("{*}description") or root.findtext(".//{*}TABLE/{*}DESCRIPTION") or ""
    table = mydb.create(caller, name, Rows(columns, ()), replace(layout, description=description.strip()))
    return text_response("\n".join([f"Made {table.qualified_name}.", *notes, ""]))


def _url_parameters(request: HttpRequest) -> dict[str, str]:
    return {key.lower(): value for key, value in request.GET.dict().items()}


def _as_votable(table: XmlElement) -> bytes:
    """Convert a VOSI table to a VOTable, so that only the VOTable reader has to know the data types."""
    fields = []
    for column in table.iterfind("{*}column"):
        declared = column.find("{*}dataType")
        details = {} if declared is None else declared.attrib
        datatype = column.findtext("{*}dataType", "").strip()
        datatype = _TAP_TYPES.get(datatype.lower(), datatype if datatype[:1].islower() else datatype.lower())
        attributes = {
            **{key: column.findtext(f"{{*}}{key}", "").strip() for key in ("name", "unit", "ucd", "utype")},
            "datatype": datatype,
            "arraysize": details.get("arraysize", ""),
            "xtype": details.get("extendedType", ""),
        }
        attributes["name"] = attributes["name"].removeprefix('"').removesuffix('"')
        description = element("DESCRIPTION", column.findtext("{*}description", ""))
        fields.append(element("FIELD", {key: value for key, value in attributes.items() if value}, description))
    if not fields:
        raise InputError("The table's definition has no columns. Send a VOSI table, or a VOTable with FIELDs.")
    return element("VOTABLE", element("RESOURCE", element("TABLE", fields))).encode()


@endpoint("POST")
def load(request: HttpRequest, caller: Caller, name: str) -> HttpResponse:
    caller.writer_id()
    check_size(request, get_config().upload_bytes)
    table = mydb.find(caller, name).table()
    parameters = _url_parameters(request)
    if "box_size" in parameters:
        raise CosmotapError("A table's box is given when it is made. Send BOX_SIZE with its definition.")
    declared = {
        "delimiter": _DELIMITERS.get(request.content_type or "", ""),
        "text_columns": ",".join(column.name for column in table.columns if column.type is DataType.TEXT),
    }
    label, check_cancelled = f"the rows for {table.qualified_name}", mydb_cancel_check(request, caller)
    with spooled(request) as path, read_upload(path, label, declared | parameters, check_cancelled) as rows:
        mydb.append(caller, name, rows, watch=check_cancelled)
        lines = [f"Added {rows.row_count} rows to {table.qualified_name}.", *rows.notes, ""]
    return text_response("\n".join(lines))


@endpoint("POST")
def table_update(request: HttpRequest, caller: Caller) -> HttpResponse:
    caller.writer_id()
    parameters = read_parameters(request)
    if not (parameters.get("table") and parameters.get("index")):
        raise CosmotapError("Give TABLE, the column to INDEX and, if you wish, UNIQUE=true.")
    mydb.find(caller, parameters["table"])
    job = lifecycle.create_job(caller, "", parameters, {}, JobKind.INDEX)
    return see_other(absolute_url(request, "tap:job", job.id))
