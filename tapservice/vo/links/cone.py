"""Serves Simple Cone Search, by writing each search as ADQL and answering it as a synchronous query."""

import re
from dataclasses import replace
from functools import partial

from django.http import HttpRequest, HttpResponse, HttpResponseBase

from tapservice.accounts.callers import Caller
from tapservice.adql import units
from tapservice.adql.names import as_listed, listed_name
from tapservice.errors import CosmotapError
from tapservice.metadata import Column, DataType, Table
from tapservice.tap.endpoints import endpoint
from tapservice.tap.parameters import read_parameters
from tapservice.tap.sync import answer_query
from tapservice.tap.xml import element, xml_response
from tapservice.utils.names import unique_name
from tapservice.vo.lookup import UnknownNameError, find_table

VOTABLE_ROOT = {"version": "1.4", "xmlns": "http://www.ivoa.net/xml/VOTable/v1.3"}
STANDARD_ID = "ivo://ivoa.net/std/ConeSearch"
_MAIN_UCDS = ("ID_MAIN", "POS_EQ_RA_MAIN", "POS_EQ_DEC_MAIN")
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_PASSED_ON = ("maxrec", "responseformat", "engine", "runid")


def has_cone_search(table: Table) -> bool:
    position = table.role("ra"), table.role("dec")
    return all(each and (each.unit in ("", "deg") or units.factor(each.unit, "deg")) for each in position)


def _error_response(message: str) -> HttpResponse:
    """The first INFO is the cone search's form of an error, and the second is DALI's."""
    error = element("INFO", {"ID": "Error", "name": "Error", "value": message})
    status = element("INFO", {"name": "QUERY_STATUS", "value": "ERROR"}, message)
    return xml_response(element("VOTABLE", VOTABLE_ROOT, error, element("RESOURCE", {"type": "results"}, status)))


@endpoint("GET", "POST", on_error=_error_response)
def cone_search(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponseBase:
    found = find_table(caller.catalog(), simulation, table)
    if not has_cone_search(found):
        raise UnknownNameError(
            f"{found.qualified_name} has no cone search, which needs columns with the roles ra and dec, in a unit of "
            "angle. Query it through TAP."
        )
    given = read_parameters(request, single=("ra", "dec", "sr", "verb"))
    ra, dec = _degrees(given, "RA", -360, 360), _degrees(given, "DEC", -90, 90)
    radius = min(_degrees(given, "SR", 0, 360), 180)
    parameters = {"responseformat": "text/xml;serialization=TABLEDATA"}
    parameters |= {name: given[name] for name in _PASSED_ON if given.get(name)}
    parameters |= {"lang": "ADQL", "query": _query(found, ra % 360, dec, radius, given.get("verb", "").strip() or "2")}
    if radius == 0:  # this asks for the columns alone
        parameters["maxrec"] = "0"
    response = answer_query(request, caller, parameters, partial(_with_main_ucds, found), protocol=STANDARD_ID)
    if not given.get("responseformat"):
        response["Content-Type"] = "text/xml"
    return response


def _degrees(parameters: dict[str, str], name: str, least: float, most: float) -> float:
    if not (text := parameters.get(name.lower(), "").strip()):
        raise CosmotapError(f"The parameter {name} is missing. Give RA, DEC and SR, in decimal degrees.")
    if not (_DECIMAL.fullmatch(text[:100]) and len(text) <= 100 and least <= float(text) <= most):
        raise CosmotapError(f"{name}={text[:80]} is not valid. Give decimal degrees from {least} to {most}.")
    return float(text)


def _query(table: Table, ra: float, dec: float, radius: float, verbosity: str) -> str:
    if verbosity not in ("1", "2", "3"):
        raise CosmotapError(f"VERB={verbosity[:80]} is not valid. Give 1, 2 or 3, or leave it out.")
    position = [table.column(table.roles[role]) for role in ("ra", "dec")]
    others = [each for each in table.columns if each not in position and verbosity != "1"]
    if verbosity == "2" and any(each.principal for each in others):
        others = [each for each in others if each.principal or each.name in _naming_columns(table)]
    name = unique_name("id_main", {each.name.lower() for each in table.columns})
    parts = [f"CAST({as_listed(each)} AS VARCHAR)" for each in _naming_columns(table)]
    identifier = " || ':' || ".join(parts if table.primary_key else [f"COALESCE({each}, '')" for each in parts])
    selected = [f"{identifier} AS {name}", *map(_as_double, position), *(as_listed(each.name) for each in others)]
    return (
        f"SELECT {', '.join(selected)}\nFROM {listed_name(table)}\n"
        f"WHERE CONTAINS(POINT({', '.join(map(_in_degrees, position))}), CIRCLE({ra!r}, {dec!r}, {radius!r})) = 1"
    )


def _naming_columns(table: Table) -> list[str]:
    """Return the columns that tell rows apart. An id that is no key may repeat, as a halo's does in a light cone."""
    own = table.roles.get("id")
    names = table.primary_key or (own, table.roles.get("snapshot"), table.roles["ra"], table.roles["dec"])
    return sorted(filter(None, names), key=lambda name: name != own)


def _in_degrees(column: Column) -> str:
    name = as_listed(column.name)
    return name if column.unit in ("", "deg") else f"IN_UNIT(CAST({name} AS DOUBLE PRECISION), 'deg')"


def _as_double(column: Column) -> str:
    name, value = as_listed(column.name), _in_degrees(column)
    if value == name and column.type is not DataType.DOUBLE:
        value = f"CAST({name} AS DOUBLE PRECISION)"
    return name if value == name else f"{value} AS {name}"


def _with_main_ucds(table: Table, columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """Give the first three columns the UCDs by which clients find them, and take those from any other."""
    identifier, ra, dec, *others = columns
    parts = [table.column(name) for name in _naming_columns(table)]
    identifier = replace(
        identifier,
        unit="",
        description=f"Identifies the row: {':'.join(each.name for each in parts)}",
        ascii=all(each.ascii or each.type is not DataType.TEXT for each in parts),
    )
    main = identifier, replace(ra, unit="deg"), replace(dec, unit="deg")
    return (
        *(replace(column, ucd=ucd) for column, ucd in zip(main, _MAIN_UCDS, strict=True)),
        *(replace(column, ucd="") if column.ucd.upper() in _MAIN_UCDS else column for column in others),
    )
