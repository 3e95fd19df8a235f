"""Serves the VOSI tables documents. The whole set can be 100 MB, so it is streamed from cached pieces."""

from collections.abc import Collection

from django.http import HttpRequest, HttpResponse, StreamingHttpResponse

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.catalog.listing import ColumnList, ListedColumn, ListedKey, ListedSchema, ListedTable, listed_schema
from tapservice.errors import NotFoundError
from tapservice.metadata import Catalog
from tapservice.tap import user_tables
from tapservice.tap.endpoints import endpoint, text_response
from tapservice.tap.parameters import read_parameters
from tapservice.tap.xml import VODATASERVICE, XSI, Content, Element, element, halves, optional, xml_response, xml_stream
from tapservice.utils.caching import cached_on_instance

_NAMESPACES = {"xmlns:vosi": "http://www.ivoa.net/xml/VOSITables/v1.0", **VODATASERVICE, **XSI}
_TAPPLUS = {"xmlns:esatapplus": "http://esa.int/xml/EsaTapPlus"}


@endpoint("GET", "HEAD")
def tableset(request: HttpRequest, caller: Caller) -> StreamingHttpResponse:
    parameters, catalog = read_parameters(request), caller.catalog()
    # astroquery's TapPlus fails without an attribute that validators refuse. It alone sends no User-Agent.
    for_tapplus = "User-Agent" not in request.headers
    brief = parameters.get("detail", "").lower() == "min" or parameters.get("only_tables", "").lower() == "true"
    if names := parameters.get("tables"):
        wanted = _listed(catalog, names.split(","))
        schemas = [_schema(schema, tables, brief, for_tapplus) for schema, tables in wanted.items()]
    else:
        schemas = [_whole_schema(listed_schema(schema), brief, for_tapplus) for schema in catalog.schemas]
    start, end = halves("vosi:tableset", _NAMESPACES, _TAPPLUS if for_tapplus else None)
    return xml_stream([[start], *schemas, [end]])


@endpoint("GET", "HEAD", "PUT", "DELETE")
def table(request: HttpRequest, caller: Caller, name: str) -> HttpResponse:
    if request.method == "PUT":
        return user_tables.create(request, caller, name)
    if request.method == "DELETE":
        mydb.drop(caller, name)
        return text_response("Dropped.\n")
    [[listed]] = _listed(caller.catalog(), [name]).values()
    columns = (_column(each, False) for each in listed.column_list.columns)
    return xml_response(element("vosi:table", _NAMESPACES, _header(listed), columns, map(_foreign_key, listed.keys)))


def registry_schema(schema: ListedSchema, tables: Collection[ListedTable], with_columns: bool) -> Element:
    """Describe some of a schema's tables for a registry's record, which also says how many rows each has."""

    def details(listed: ListedTable) -> Content:
        rows = element("nrows", listed.table.row_count) if listed.table.storage else None
        return rows, (_column(each, False) for each in listed.column_list.columns), map(_foreign_key, listed.keys)

    described = (element("table", _header(each), details(each) if with_columns else None) for each in tables)
    return element("schema", _schema_header(schema), described)


def _listed(catalog: Catalog, wanted: list[str]) -> dict[ListedSchema, list[ListedTable]]:
    tables = []
    for name in wanted:
        schema_name, _, table_name = name.strip().replace('"', "").partition(".")
        if (found := catalog.table(schema_name, table_name)) is None:
            raise NotFoundError(f"There is no table {name[:200]}. /tables lists them all.")
        tables.append(found)
    names = {table.qualified_name for table in tables}
    schemas = map(listed_schema, filter(None, map(catalog.schema, dict.fromkeys(table.schema for table in tables))))
    return {schema: [each for each in schema.tables if each.table.qualified_name in names] for schema in schemas}


@cached_on_instance
def _whole_schema(schema: ListedSchema, brief: bool, for_tapplus: bool) -> list[bytes]:
    return _schema(schema, schema.tables, brief, for_tapplus)


def _schema(schema: ListedSchema, tables: Collection[ListedTable], brief: bool, for_tapplus: bool) -> list[bytes]:
    start, end = halves("schema", _schema_header(schema))
    pieces = [start]
    for listed in tables:
        head, foot = halves("table", _header(listed))
        keys = "".join(map(_foreign_key, listed.keys)).encode()
        pieces += [head, foot] if brief else [head, _columns(listed.column_list, for_tapplus), keys, foot]
    return [*pieces, end]


def _schema_header(schema: ListedSchema) -> Content:
    return element("name", schema.name), optional("title", schema.title), optional("description", schema.description)


def _header(listed: ListedTable) -> Content:
    return (
        {"type": "view" if listed.table.is_view else "base_table"},
        element("name", listed.name),
        optional("description", listed.table.description),
    )


@cached_on_instance
def _columns(column_list: ColumnList, for_tapplus: bool) -> bytes:
    return "".join(_column(each, for_tapplus) for each in column_list.columns).encode()


@cached_on_instance
def _column(listed: ListedColumn, for_tapplus: bool) -> Element:
    column = listed.column
    details = {"xsi:type": "vs:VOTableType", "arraysize": listed.arraysize, "extendedType": column.xtype}
    return element(
        "column",
        {"std": "true" if listed.is_standard else "false"},
        {"esatapplus:flags": "0"} if for_tapplus else None,
        element("name", listed.name),
        optional("description", column.description),
        optional("unit", column.unit),
        optional("ucd", column.ucd),
        optional("utype", column.utype),
        element("dataType", {name: value for name, value in details.items() if value}, listed.datatype),
        element("flag", "indexed") if column.indexed else None,
        element("flag", "primary") if listed.is_primary else None,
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
