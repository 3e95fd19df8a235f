"""Answers synchronous queries: TAP's /sync, and /MyDB, the route for wget that MultiDark and Millennium offer."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from django.http import HttpRequest, HttpResponse, HttpResponseBase

from tapservice.accounts.callers import Caller
from tapservice.accounts.saved_queries import with_saved_query
from tapservice.engine.execution import TimeLimit
from tapservice.engine.origin import TAP_PROTOCOL
from tapservice.errors import CosmotapError
from tapservice.formats.writers import Format, millennium_error
from tapservice.jobs.cancellation import disconnect_check
from tapservice.jobs.queries import open_result, row_limit
from tapservice.jobs.request import read_request
from tapservice.links import service_address
from tapservice.metadata import Column
from tapservice.tap.downloads import buffering_check, send_result, set_download_headers
from tapservice.tap.endpoints import endpoint, votable_error_response
from tapservice.tap.parameters import read_parameters, read_parts

logger = logging.getLogger(__name__)


@endpoint("GET", "POST", on_error=votable_error_response)
def sync(request: HttpRequest, caller: Caller) -> HttpResponseBase:
    return answer_query(request, caller, with_saved_query(read_parameters(request), caller), protocol=TAP_PROTOCOL)


def _millennium_error_response(message: str) -> HttpResponse:
    return HttpResponse(millennium_error(message), content_type="text/plain;charset=utf-8")


@endpoint("GET", "POST", on_error=_millennium_error_response)
def millennium(request: HttpRequest, caller: Caller) -> HttpResponseBase:
    parameters = read_parameters(request)
    if parameters.get("action", "doQuery").lower() != "doquery" or not parameters.get("sql", "").strip():
        raise CosmotapError("Write /MyDB?action=doQuery&SQL= and then the query.")
    translated = {"lang": "ADQL", **parameters, "query": parameters["sql"], "responseformat": "millennium"}
    return answer_query(request, caller, translated)


def answer_query(
    request: HttpRequest,
    caller: Caller,
    parameters: Mapping[str, str],
    describe: Callable[[tuple[Column, ...]], tuple[Column, ...]] = lambda columns: columns,
    *,
    protocol: str = "",
) -> HttpResponseBase:
    """Run the query in TAP's `parameters`. `describe` may change what the reply says of its columns.

    `protocol` is the identifier of the standard by which the request came, for the result's origin.
    """
    query = read_request(parameters, service_address(request), protocol)
    format = query.format
    if "runid" in parameters:
        logger.info("runid=%r sync query", parameters["runid"])
    advice = f"Run it as a job (asynchronously), which may take {caller.limits.async_seconds:g} s."
    limit = TimeLimit(caller.limits.sync_seconds, advice)
    with ExitStack() as resources:
        result = resources.enter_context(
            open_result(query, read_parts(request), caller, limit, disconnect_check(request))
        )
        result.columns = describe(result.columns)
        result.on_buffered = buffering_check(request, resources, caller.limits.results_mb)
        may_overflow = row_limit(query) is not None and not result.is_whole
        gzip_file = wants_gzip_file(parameters, format)
        response = send_result(request, result, format, resources, may_overflow=may_overflow, gzip_file=gzip_file)
    return set_download_headers(response, format.content_type(parameters.get("responseformat", "")), format, "result")


def wants_gzip_file(parameters: Mapping[str, str], format: Format) -> bool:
    """astroquery's TapPlus reads FITS only from a gzip file."""
    return format.name == "fits" and "tapclient" in parameters
