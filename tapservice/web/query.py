"""The query page, and what its editor asks while the user types."""

import re
from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.urls import reverse
from django.views.decorators.gzip import gzip_page
from pydantic import BaseModel, Field, ValidationError

from tapservice.accounts.callers import Caller
from tapservice.adql import compile_query, features
from tapservice.adql.names import as_listed
from tapservice.catalog.examples import examples_for, service_examples
from tapservice.errors import CosmotapError, QueryError
from tapservice.formats.markup import votable_type
from tapservice.formats.writers import find_format
from tapservice.links import tap_url
from tapservice.metadata import UPLOAD_SCHEMA, Column, DataType, Table
from tapservice.web.halo_links import result_links
from tapservice.web.middleware import SAMP_HUB
from tapservice.web.pages import page

DOWNLOADS = ("votable", "votable/td", "fits", "csv", "csv-spreadsheet", "tsv", "ecsv", "parquet", "hdf5", "json")
_TYPES = {votable_type(Column("", kind))[0]: kind for kind in DataType}
# One error may name several places, each on a line of its own.
_FURTHER_PLACE = re.compile(r"\n(?=Line \d+, column \d+: )")
_PLACE = re.compile(r"Line (\d+), column (\d+): ")


class _UploadedColumn(BaseModel):
    name: str
    datatype: str
    arraysize: str = ""
    unit: str = ""

    def column(self, position: int) -> Column:
        kind = _TYPES.get(self.datatype, DataType.TEXT)
        arraysize = "" if kind is DataType.TEXT else self.arraysize
        return Column(self.name, kind, self.unit, arraysize=arraysize, sql_name=f"c{position}")


class _Draft(BaseModel):
    """A query as it stands in the editor, with the columns of the files that would go with it."""

    query: str
    language: str = "ADQL"
    variables: dict[str, str] = Field(default_factory=dict)
    uploads: dict[str, list[_UploadedColumn]] = Field(default_factory=dict)

    def tables(self) -> tuple[Table, ...]:
        return tuple(
            Table(UPLOAD_SCHEMA, name, tuple(each.column(n) for n, each in enumerate(columns)), relation="upload")
            for name, columns in self.uploads.items()
        )


@page()
def query(request: HttpRequest, caller: Caller) -> HttpResponse:
    setup = {
        "tapUrl": tap_url(request),
        "user": caller.viewer.name,
        "sampHub": SAMP_HUB,
        "checkUrl": reverse("web:check"),
        "vocabularyUrl": reverse("web:vocabulary"),
    }
    return render(request, "web/query.html", {"setup": setup, "formats": map(find_format, DOWNLOADS)})


@gzip_page
@page()
def vocabulary(request: HttpRequest, caller: Caller) -> JsonResponse:
    catalog = caller.catalog()
    schemas = [
        {
            "name": as_listed(schema.name),
            "isSynthetic": bool(schema.simulation and schema.simulation.synthetic),
            "tables": [table_summary(table) for table in schema.tables],
        }
        for schema in catalog.schemas
    ]
    groups = [(each.name, examples_for(catalog, each)) for each in catalog.simulations]
    examples = [
        {"group": group, "name": each.name, "description": each.description, "query": each.query}
        for group, members in [*groups, ("This service", service_examples())]
        for each in members
    ]
    functions = [
        {"name": f.name, "forms": f.forms, "description": f.description.replace("`", "")} for f in features.functions()
    ]
    return JsonResponse(
        {"schemas": schemas, "examples": examples, "functions": functions, "keywords": features.KEYWORDS}
    )


def table_summary(table: Table) -> dict[str, Any]:
    return {
        "name": as_listed(table.name),
        "description": table.description,
        "url": reverse("web:table", args=(table.schema, table.name)),
        "columns": [
            {
                "name": as_listed(column.name),
                "type": column.sql_type,
                "unit": column.unit,
                "description": column.description,
                "isPrincipal": column.principal,
            }
            for column in table.columns
        ],
    }


@page("POST")
def check(request: HttpRequest, caller: Caller) -> JsonResponse:
    """Compile a query without running it. A faulty query is a normal answer."""
    try:
        draft = _Draft.model_validate_json(request.body)
    except ValidationError:
        raise CosmotapError("The query cannot be read as text. Take out any broken characters.") from None
    catalog = caller.catalog().with_tables(draft.tables())
    try:
        compiled = compile_query(draft.query, catalog, language=draft.language)
        if variables := {
            name: value
            for name, value in draft.variables.items()
            if any(name.lower() == declared.name.lower() for declared in compiled.variables)
        }:
            compiled = compile_query(draft.query, catalog, language=draft.language, variables=variables)
    except QueryError as error:
        return JsonResponse({"problems": _errors(error), "compiled": None})
    problems = [_problem("warning", w.message, w.line, w.column, w.length) for w in compiled.warnings]
    facts = {"into": compiled.into, "variables": variables, "links": result_links(compiled, catalog)}
    return JsonResponse({"problems": problems, "compiled": facts})


def _errors(error: QueryError) -> list[dict[str, Any]]:
    first, *others = _FURTHER_PLACE.split(str(error))
    problems = [_problem("error", first, error.line, error.column, error.length)]
    for message in others:
        if place := _PLACE.match(message):
            problems.append(_problem("error", message, int(place[1]), int(place[2]), None))
    return problems


def _problem(severity: str, message: str, line: int | None, column: int | None, length: int | None) -> dict[str, Any]:
    place = _PLACE.match(message)
    message = message[place.end() :] if place else message
    return {"severity": severity, "message": message, "line": line, "column": column, "length": length}
