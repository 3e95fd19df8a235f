"""VOSI tables."""

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.catalog.listing import ListedColumn, ListedKey, listed_columns, listed_keys, listed_name, listed_schemas
from tapservice.errors import NotFoundError
from tapservice.metadata import TAP_SCHEMA, Catalog, Table
from tapservice.tap import user_tables
from tapservice.tap.endpoints import endpoint
from tapservice.tap.parameters import read_parameters
from tapservice.tap.xml import VODATASERVICE, XSI, Content, Element, element, optional, xml_response

_NAMESPACES = {"xmlns:vosi": "http://www.ivoa.net/xml/VOSITables/v1.0", **VODATASERVICE, **XSI}
_TAPPLUS = {"xmlns:esatapplus": "http://esa.int/xml/EsaTapPlus"}


@endpoint("GET", "HEAD")
def tableset(request: HttpRequest, caller: Caller) -> HttpResponse:
    parameters, catalog = read_parameters(request), caller.catalog()
    # astroquery's TapPlus fails without an attribute that validators refuse. It alone sends no User-Agent.
    for_tapplus = "User-Agent" not in request.headers
    brief = parameters.get("detail", "").lower() == "min" or parameters.get("only_tables", "").lower() == "true"
    names = parameters.get("tables")
    wanted = {find_table(catalog, name).qualified_name for name in names.split(",")} if names else None
    schemas = []
    for schema in listed_schemas(catalog):
        tables = [
            element("table", _table(catalog, table, brief=brief, for_tapplus=for_tapplus))
            for table in schema.tables
            if wanted is None or table.qualified_name in wanted
        ]
        if tables:
            described = optional("title", schema.title), optional("description", schema.description)
            schemas.append(element("schema", element("name", schema.name), described, tables))
    return xml_response(element("vosi:tableset", _NAMESPACES, _TAPPLUS if for_tapplus else None, schemas))


@endpoint("GET", "HEAD", "PUT", "DELETE")
def table(request: HttpRequest, caller: Caller, name: str) -> HttpResponse:
    if request.method == "PUT":
        return user_tables.create(request, caller, name)
    if request.method == "DELETE":
        return user_tables.remove(caller, name)
    catalog = caller.catalog()
    return xml_response(element("vosi:table", _NAMESPACES, _table(catalog, find_table(catalog, name))))


def find_table(catalog: Catalog, name: str) -> Table:
    schema, _, table_name = name.strip().replace('"', "").partition(".")
    if found := catalog.table(schema, table_name):
        return found
    raise NotFoundError(f"There is no table {name[:200]}. /tables lists them all.")


def _table(catalog: Catalog, table: Table, *, brief: bool = False, for_tapplus: bool = False) -> Content:
    head = (
        {"type": "view" if table.is_view else "base_table"},
        element("name", listed_name(table)),
        optional("description", table.description),
    )
    if brief:
        return head
    attributes = {"std": "true" if table.schema == TAP_SCHEMA else "false"}
    if for_tapplus:
        attributes["esatapplus:flags"] = "0"
    columns = [element("column", attributes, _column(table, listed)) for listed in listed_columns(table)]
    return head, columns, map(_foreign_key, listed_keys(catalog, table))


def _column(table: Table, listed: ListedColumn) -> Content:
    column = listed.column
    details = {"xsi:type": "vs:VOTableType", "arraysize": listed.arraysize, "extendedType": column.xtype}
    return (
        element("name", listed.name),
        optional("description", column.description),
        optional("unit", column.unit),
        optional("ucd", column.ucd),
        optional("utype", column.utype),
        element("dataType", {name: value for name, value in details.items() if value}, listed.datatype),
        element("flag", "indexed") if column.indexed else None,
        element("flag", "primary") if column.name in table.primary_key else None,
        element("flag", "principal") if column.principal else None,
    )


def _foreign_key(key: ListedKey) -> Element:
    pairs = (
        element("fkColumn", element("fromColumn", source), element("targetColumn", target))
        for source, target in key.columns
    )
    return element(
        "foreignKey", element("targetTable", key.target_table), pairs, optional("description", key.description)
    )
