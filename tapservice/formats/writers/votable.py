"""Writes VOTable 1.4, as TAP and DALI lay out a result."""

import struct
from collections.abc import Container, Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pybase64

from tapservice.errors import CosmotapError
from tapservice.formats import packing
from tapservice.formats.arrays import elements_of, is_variable, logical_bytes, number_values
from tapservice.formats.markup import NOT_XML, REPLACEMENT, TEXT_ESCAPES, votable_type, xml_attribute, xml_text
from tapservice.formats.packing import BIG_ENDIAN, BYTE, INT32, RowPacker
from tapservice.formats.rows import MAX_CACHED_CHARS, Result
from tapservice.formats.writers.cells import TextStyle, change_where, public_message, small_batches, to_text
from tapservice.formats.writers.lines import lines
from tapservice.formats.writers.votable_origin import field_ids, further_resources, origin_infos
from tapservice.metadata import Column, DataType, Param

_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VOTABLE version="1.4" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">\n'
    '<RESOURCE type="results">\n'
)
_END = "</RESOURCE>\n</VOTABLE>\n"
_DATA_TAGS = {
    "BINARY2": ('<DATA><BINARY2><STREAM encoding="base64">\n', "</STREAM></BINARY2></DATA>\n"),
    "TABLEDATA": ("<DATA><TABLEDATA>\n", "</TABLEDATA></DATA>\n"),
}
_NUMBERS = TextStyle(infinity="+Inf", decimal_point=False)
_BOOLEANS = TextStyle(true="T", false="F", null_element="?")


def write(result: Result, serialization: str) -> Iterator[bytes]:
    opening, closing = _DATA_TAGS[serialization]
    yield (_head(result) + opening).encode()
    try:
        yield from _base64_rows(result) if serialization == "BINARY2" else _tabledata_rows(result)
    except Exception as error:
        yield f"{closing}</TABLE>\n{_info('QUERY_STATUS', 'ERROR', public_message(error))}{_END}".encode()
        raise
    yield (closing + _tail(result)).encode()


def without_rows(result: Result) -> str:
    """Return the document that describes a result whose rows are stored elsewhere."""
    return _head(result) + _tail(result)


def votable_error(message: str, query: str = "") -> bytes:
    return (_START + _info("QUERY_STATUS", "ERROR", message) + _echo(query) + _END).encode()


def _head(result: Result) -> str:
    parts = [_START, _info("QUERY_STATUS", "OK"), _echo(result.query)]
    parts += [_info("engine", result.engine)] if result.engine else []
    parts += [_info("warning", warning, warning) for warning in result.warnings]
    parts += [origin_infos(result.origin, result.query)] if result.origin else []
    parts.append('<TABLE name="result">\n')
    parts += map(_param, result.params)
    ids = field_ids(result.origin, result.columns)
    for each in result.columns:
        texts = (each.name, *votable_type(each), each.unit, each.ucd, each.description, each.utype, each.xtype)
        field = _described("FIELD", *texts)
        parts.append(field.replace("<FIELD", f'<FIELD ID="{ids[each.name]}"', 1) if each.name in ids else field)
    return "".join(parts)


def _tail(result: Result) -> str:
    overflow = _info("QUERY_STATUS", "OVERFLOW") if result.overflowed else ""
    further = further_resources(result.origin, field_ids(result.origin, result.columns)) if result.origin else ""
    return f"</TABLE>\n{overflow}</RESOURCE>\n{further}</VOTABLE>\n"


def _echo(query: str) -> str:
    return _info("QUERY", query) if query else ""


def _info(name: str, value: str, text: str = "") -> str:
    tag = f'<INFO name="{name}" value="{xml_attribute(value)}"'
    return f"{tag}>{xml_text(text)}</INFO>\n" if text else f"{tag}/>\n"


def _param(param: Param) -> str:
    text = str(param.value)
    kind = DataType.TEXT if isinstance(param.value, str) else DataType.DOUBLE
    datatype, arraysize = votable_type(Column(param.name, kind, ascii=text.isascii()))
    return _described("PARAM", param.name, datatype, arraysize, param.unit, param.ucd, param.description, "", "", text)


def _described(*texts: str) -> str:
    return (_cached_element if sum(map(len, texts)) < MAX_CACHED_CHARS else _element)(*texts)


def _element(
    tag: str,
    name: str,
    datatype: str,
    arraysize: str,
    unit: str,
    ucd: str,
    description: str,
    utype: str = "",
    xtype: str = "",
    value: str | None = None,
) -> str:
    optional = {"arraysize": arraysize, "unit": unit, "ucd": ucd, "utype": utype, "xtype": xtype}
    attributes = {"name": name, "datatype": datatype, **{key: text for key, text in optional.items() if text}}
    if value is not None:
        attributes["value"] = value
    start = " ".join([tag, *(f'{key}="{xml_attribute(text)}"' for key, text in attributes.items())])
    return f"<{start}><DESCRIPTION>{xml_text(description)}</DESCRIPTION></{tag}>\n" if description else f"<{start}/>\n"


_cached_element = lru_cache(maxsize=4096)(_element)


def _refuse_null_integers(column: Column, array: pa.Array) -> None:
    """Refuse NULLs in integer arrays: a value must be declared for them in advance, and a later row might hold it."""
    if column.arraysize and column.type.is_integer and array.flatten().null_count:
        raise CosmotapError(
            f"An array in the column {column.name} holds a NULL, which VOTable cannot mark among integers. "
            "Ask for FITS, Parquet or JSON."
        )


def _tabledata_rows(result: Result) -> Iterator[bytes]:
    return lines(
        result, _tabledata_cells, "<TR><TD>", "</TD><TD>", "</TD></TR>\n", decimal_point=_NUMBERS.decimal_point
    )


def _tabledata_cells(column: Column, array: pa.Array) -> pa.Array:
    if column.type is DataType.TEXT:
        return change_where(array, pc.match_substring_regex(array, f"{NOT_XML}|[{''.join(TEXT_ESCAPES)}]"), _escape)
    _refuse_null_integers(column, array)
    return to_text(column, array, _BOOLEANS if column.type is DataType.BOOLEAN else _NUMBERS)


def _escape(text: pa.Array) -> pa.Array:
    for character, reference in TEXT_ESCAPES.items():
        text = pc.replace_substring(text, character, reference)
    return pc.replace_substring_regex(text, NOT_XML, REPLACEMENT)


def _base64_rows(result: Result) -> Iterator[bytes]:
    # Clients stop at the first padding, so only multiples of three bytes are encoded until the end.
    carried, linked = b"", field_ids(result.origin, result.columns)
    try:
        for batch in small_batches(result):
            data = carried + _binary2_rows(result.columns, batch, linked)
            whole = len(data) - len(data) % 3
            carried = data[whole:]
            yield pybase64.encodebytes(memoryview(data)[:whole])
    except Exception:
        yield pybase64.encodebytes(carried)
        raise
    if carried:
        yield pybase64.encodebytes(carried)


def _binary2_rows(columns: Sequence[Column], batch: pa.RecordBatch, linked: Container[str]) -> bytes | memoryview:
    arrays, flag_bytes = batch.columns, (len(columns) + 7) // 8
    codes = packing.struct_codes(columns) if batch.num_rows <= packing.FEW_ROWS else ""
    if codes and not any(array.null_count for array in arrays):
        row = struct.Struct(f">{flag_bytes}x{codes}")
        return b"".join(map(row.pack, *[array.to_pylist() for array in arrays]))
    flags = np.zeros((batch.num_rows, flag_bytes), BYTE)
    packer = RowPacker(batch.num_rows)
    for index, array in enumerate(arrays):
        if array.null_count:
            flags[:, index // 8] |= packing.null_mask(array).view(BYTE) << (7 - index % 8)
    packer.fixed(flags, BYTE)
    for column, array in zip(columns, arrays, strict=True):
        # pyvo asks DataLink for the value under a NULL, and 0 may be a halo's id.
        is_missing_id = array.null_count and column.type.is_integer and column.name in linked
        cells = array.fill_null(-1) if is_missing_id else array
        (_pack_text if column.type is DataType.TEXT else _pack_numbers)(packer, column, cells)
    return packer.packed()


def _pack_numbers(packer: RowPacker, column: Column, array: pa.Array) -> None:
    if not (column.arraysize or array.null_count or column.type is DataType.BOOLEAN):  # most are this simple
        packer.fixed(array.to_numpy(), BIG_ENDIAN[column.type])
        return
    _refuse_null_integers(column, array)
    elements = elements_of(column, array)
    if column.type is DataType.BOOLEAN:
        values, dtype = logical_bytes(elements, b"?"), BYTE
    else:
        values, dtype = number_values(column.type, elements), BIG_ENDIAN[column.type]
    if is_variable(column):
        counts = packing.list_lengths(array)
        packer.fixed(counts, INT32)
        packer.varying(packing.cells_between(values.astype(dtype), packing.offsets_from(counts) * dtype.itemsize))
    else:
        packer.fixed(values.reshape(len(array), -1) if column.arraysize else values, dtype)


def _pack_text(packer: RowPacker, column: Column, array: pa.Array) -> None:
    text = array.fill_null("") if array.null_count else array
    edges = packing.offsets_of(text)
    if column.ascii:
        packer.fixed(np.diff(edges), INT32)
        packer.varying(text)
        return
    utf8 = packing.cell_bytes(text)
    codes = np.frombuffer(utf8, BYTE)
    # In UTF-16 each character is one unit, or two if UTF-8 needs four bytes for it.
    units = packing.offsets_from(((codes & 0xC0) != 0x80).view(BYTE) + (codes >= 0xF0))[edges - edges[0]]
    packer.fixed(np.diff(units), INT32)
    packer.varying(packing.cells_between(str(utf8, "utf-8").encode("utf-16-be"), 2 * units))
