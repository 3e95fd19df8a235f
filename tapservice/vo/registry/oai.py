"""Serves OAI-PMH 2.0, as Registry Interfaces 1.1 asks of a publishing registry."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import partial

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.config import get_config
from tapservice.errors import NotFoundError
from tapservice.ivoids import registry_ivoid
from tapservice.links import absolute_url
from tapservice.tap.capabilities import capabilities_response
from tapservice.tap.endpoints import endpoint
from tapservice.tap.xml import XSI, Content, Element, element, xml_response
from tapservice.vo.credits.dataset import UrlOf
from tapservice.vo.registry.arguments import TOKEN, OaiError, bad_token, datestamp, read_arguments, read_selection
from tapservice.vo.registry.formats import FORMATS, VORESOURCE, unpacked
from tapservice.vo.registry.ledger import harvesting, mark_offered
from tapservice.vo.registry.models import Ledger, Record
from tapservice.vo.registry.resources import VOREGISTRY, dated
from tapservice.vo.registry.services import PAGE_SIZE, registry_capabilities, registry_title

_OAI = "http://www.openarchives.org/OAI/2.0/"
_ROOT = {"xmlns": _OAI, **XSI, "xsi:schemaLocation": f"{_OAI} {_OAI}OAI-PMH.xsd"}
_SET = "ivo_managed"  # holds every record, since none is harvested from elsewhere

Arguments = Mapping[str, str]


@endpoint("GET", "HEAD", "POST")
def oai(request: HttpRequest, caller: Caller) -> HttpResponse:
    _require_registry()
    url_of = partial(absolute_url, request)
    try:
        arguments = read_arguments(request)
    except OaiError as error:  # the protocol forbids repeating the arguments of such a request
        return _reply(datetime.now(UTC), {}, url_of, element("error", _error(error)))
    verb = arguments["verb"]
    with harvesting(url_of) as harvest:
        try:
            # Rows are fetched here. A verb's generators then write the XML, after the lock is given back.
            tag, content = verb, _VERBS[verb](arguments, harvest.ledger, url_of)
        except OaiError as error:
            tag, content = "error", _error(error)
    return _reply(harvest.now, arguments, url_of, element(tag, content))


@endpoint("GET", "HEAD")
def capabilities(request: HttpRequest, caller: Caller) -> HttpResponse:
    _require_registry()
    return capabilities_response(VOREGISTRY, registry_capabilities(partial(absolute_url, request)))


def _require_registry() -> None:
    if missing := get_config().missing_for_registry:
        raise NotFoundError(
            f"The registry is off, since these settings are missing: {', '.join(missing)}. "
            "The operator can add them to cosmotap.toml, and restart the service."
        )


def _reply(now: datetime, arguments: Arguments, url_of: UrlOf, answer: Element) -> HttpResponse:
    asked = element("request", arguments, url_of("registry:oai"))
    return xml_response(element("OAI-PMH", _ROOT, element("responseDate", datestamp(now)), asked, answer))


def _error(error: OaiError) -> Content:
    return {"code": error.code}, str(error)


def _identify(arguments: Arguments, ledger: Ledger, url_of: UrlOf) -> Content:
    own = Record.objects.get(key=registry_ivoid().lower(), prefix=VORESOURCE)
    mark_offered([own])
    facts = {
        "repositoryName": registry_title(),
        "baseURL": url_of("registry:oai"),
        "protocolVersion": "2.0",
        "adminEmail": get_config().contact_email,
        "earliestDatestamp": datestamp(ledger.started),
        "deletedRecord": "persistent",
        "granularity": "YYYY-MM-DDThh:mm:ssZ",
        "description": _metadata(own),
    }
    return [element(tag, value) for tag, value in facts.items()]


def _list_formats(arguments: Arguments, ledger: Ledger, url_of: UrlOf) -> Content:
    prefixes = list(FORMATS)
    if identifier := arguments.get("identifier"):
        prefixes = [each.prefix for each in _records_of(identifier).defer("content") if not each.is_deleted]
        if not prefixes:
            raise OaiError("noMetadataFormats", f"The record {identifier} is deleted.")
    return [
        element(
            "metadataFormat",
            element("metadataPrefix", prefix),
            element("schema", format.schema),
            element("metadataNamespace", format.namespace),
        )
        for prefix, format in FORMATS.items()
        if prefix in prefixes
    ]


def _list_sets(arguments: Arguments, ledger: Ledger, url_of: UrlOf) -> Content:
    if TOKEN in arguments:
        raise bad_token()
    return element("set", element("setSpec", _SET), element("setName", "The records that originate here"))


def _get_record(arguments: Arguments, ledger: Ledger, url_of: UrlOf) -> Content:
    identifier, prefix = arguments["identifier"], arguments["metadataPrefix"]
    records = _records_of(identifier)
    _check_format(prefix)
    if not (found := list(records.filter(prefix=prefix))):
        raise OaiError(
            "cannotDisseminateFormat",
            f"{identifier} has no DataCite record. Only a simulation or release with authors and its own DOI has one.",
        )
    mark_offered(found)
    return map(_record, found)


def _list(arguments: Arguments, ledger: Ledger, url_of: UrlOf) -> Content:
    """Send records in the order of their last changes. One that changes between two pages comes again at the end."""
    wanted, with_metadata = read_selection(arguments, ledger.home), arguments["verb"] == "ListRecords"
    if TOKEN in arguments and (wanted.prefix not in FORMATS or wanted.after > ledger.serial):
        raise bad_token()
    _check_format(wanted.prefix)
    if arguments.get("set", _SET) != _SET:
        raise OaiError("noRecordsMatch", f"There is no set {arguments['set']}. The only one is {_SET}.")
    bounds = {"datestamp__gte": wanted.start, "datestamp__lte": wanted.end}
    left = Record.objects.filter(prefix=wanted.prefix, serial__gt=wanted.after).order_by("serial")
    left = left.filter(**{test: moment for test, moment in bounds.items() if moment})
    if not (page := list((left if with_metadata else left.defer("content"))[:PAGE_SIZE])):
        raise OaiError("noRecordsMatch", f"No record in the format {wanted.prefix} has a datestamp in that range.")
    mark_offered(page)
    count = left.count()
    rest = wanted._replace(after=page[-1].serial, cursor=wanted.cursor + len(page))
    token = rest.token(ledger.home) if count > len(page) else ""
    progress = {"completeListSize": str(wanted.cursor + count), "cursor": str(wanted.cursor)}
    ending = element(TOKEN, progress, token) if token or TOKEN in arguments else None
    return map(_record if with_metadata else _header, page), ending


def _records_of(identifier: str) -> QuerySet[Record]:
    if not (records := Record.objects.filter(key=identifier.lower())).exists():
        raise OaiError("idDoesNotExist", f"There is no record {identifier}. ListIdentifiers lists them all.")
    return records


def _check_format(prefix: str) -> None:
    if prefix not in FORMATS:
        raise OaiError("cannotDisseminateFormat", f"There is no format {prefix}. Give one of {', '.join(FORMATS)}.")


def _record(record: Record) -> Element:
    return element("record", _header(record), None if record.is_deleted else element("metadata", _metadata(record)))


def _header(record: Record) -> Element:
    return element(
        "header",
        {"status": "deleted"} if record.is_deleted else None,
        element("identifier", record.identifier),
        element("datestamp", datestamp(record.datestamp)),
        element("setSpec", _SET),
    )


def _metadata(record: Record) -> Element:
    xml = unpacked(record.content)
    return dated(xml, datestamp(record.created), datestamp(record.datestamp)) if record.prefix == VORESOURCE else xml


_VERBS: dict[str, Callable[[Arguments, Ledger, UrlOf], Content]] = {
    "Identify": _identify,
    "ListMetadataFormats": _list_formats,
    "ListSets": _list_sets,
    "GetRecord": _get_record,
    "ListIdentifiers": _list,
    "ListRecords": _list,
}
