"""Reads and writes the YAML header with astropy's units and descriptions, in ECSV, Parquet and HDF5 files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import yaml

from tapservice.errors import InputError
from tapservice.formats.arrays import cell_shape, is_variable
from tapservice.formats.markup import writable
from tapservice.formats.packing import NATIVE
from tapservice.formats.params import ORIGIN_KEY, known_params
from tapservice.formats.rows import Result
from tapservice.metadata import Column, DataType

PARQUET_KEY = "table_meta_yaml"
HDF5_SUFFIX = ".__table_column_meta__"
MAX_CHARACTERS = 4_000_000
_MAX_VALUES = 100_000  # 1,600 columns with masks take half as many
_TOO_LARGE = "its YAML header is too large. Save it with less metadata."
_SERIALISED = "__serialized_columns__"
_IVOA_FIELDS = ("ucd", "utype", "xtype")


class _ColumnReference(dict):
    """Names the stored column that holds the data or the mask of a masked column."""


class _Dumper(yaml.SafeDumper):
    pass


class _Loader(yaml.SafeLoader):
    """Limits the number of values, with aliases expanded: a few lines of aliases can expand to billions of values."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(_TOO_LARGE)
        super().__init__(text)
        self._count = 0
        self._sizes: dict[yaml.Node, int] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        before = self._count
        node = super().compose_node(parent, index)
        self._count += self._sizes.get(node, 1)
        self._sizes.setdefault(node, self._count - before)
        if self._count > _MAX_VALUES:
            raise InputError(_TOO_LARGE)
        return node


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    # Only double quotes keep line breaks on one line, where they survive the trimming of header lines.
    return dumper.represent_scalar("tag:yaml.org,2002:str", writable(text), None if text.isprintable() else '"')


def _construct_tagged(loader: yaml.SafeLoader, _tag: str, node: yaml.Node) -> Any:
    return loader.construct_mapping(node, deep=True) if isinstance(node, yaml.MappingNode) else None


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(
    _ColumnReference, lambda dumper, value: dumper.represent_mapping("!astropy.table.SerializedColumn", value)
)
_Loader.add_multi_constructor("", _construct_tagged)


def write_header(result: Result, *, ecsv: bool = False, masks: Mapping[str, str] | None = None) -> list[str]:
    """Return the header's lines, in ASCII. `masks` names the boolean column that marks a column's NULLs."""
    masks = masks or {}
    entries = [_entry(column, ecsv) for column in result.columns]
    entries += [{"name": name, "datatype": "bool"} for name in masks.values()]
    meta: dict[str, Any] = {param.name: param.value for param in result.params}
    meta |= {"query": result.query, "warnings": list(result.warnings), "overflow": result.overflowed}
    meta[_SERIALISED] = {
        name: {
            "__class__": "astropy.table.column.MaskedColumn",
            "data": _ColumnReference(name=name),
            "mask": _ColumnReference(name=mask),
        }
        for name, mask in masks.items()
    }
    header: dict[str, Any] = {"delimiter": ","} if ecsv else {}
    header |= {"datatype": entries, "meta": {key: value for key, value in meta.items() if value}}
    if result.origin:
        header["meta"][ORIGIN_KEY] = []  # a collection, so that it gets the last line to itself
    lines = yaml.dump(header, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=2**30).splitlines()
    if result.origin:
        lines[-1] = lines[-1].removesuffix("[]") + _as_flow(result.origin.as_dict())
    return lines


def _as_flow(value: Any) -> str:
    """JSON is YAML, given YAML's escapes beyond ASCII. PyYAML would take over a millisecond for an origin."""
    return json.dumps(value, ensure_ascii=False).encode("ascii", "backslashreplace").decode().replace("\x7f", r"\x7f")


def _entry(column: Column, ecsv: bool) -> dict[str, Any]:
    datatype = "string" if column.type is DataType.TEXT else NATIVE[column.type].name
    entry = {
        "name": column.name,
        "unit": column.unit.replace("'littleh'", "littleh"),  # astropy's own name for it
        "datatype": datatype,
        "description": column.description,
        "meta": {field: getattr(column, field) for field in _IVOA_FIELDS if getattr(column, field)},
    }
    if ecsv and column.arraysize:
        shape = [None] if is_variable(column) else cell_shape(column)
        entry |= {"datatype": "string", "subtype": datatype + json.dumps(shape, separators=(",", ":"))}
    return {key: value for key, value in entry.items() if value}


class YamlHeader:
    """A parsed header. Tagged objects become plain mappings: no Python object is ever constructed."""

    def __init__(self, lines: Sequence[str] = ()) -> None:
        content = yaml.load("\n".join(lines), _Loader) or {}
        self.delimiter: str = content.get("delimiter", " ")
        self.entries: list[dict[str, Any]] = content.get("datatype", [])
        meta = dict(content.get("meta") or {})
        self.params = known_params(meta.items())
        serialised = meta.get(_SERIALISED, {})
        self.masks: dict[str, str] = {
            name: parts["mask"]["name"]
            for name, parts in serialised.items()
            if isinstance(parts.get("mask"), dict) and "name" in parts["mask"]
        }
        self._by_name = {entry["name"]: entry for entry in self.entries}

    def describe(self, column: Column) -> Column:
        entry = self._by_name.get(column.name, {})
        meta = dict(entry.get("meta") or {})
        values = {field: meta.get(field) for field in _IVOA_FIELDS}
        values |= {field: entry.get(field) for field in ("unit", "description")}
        texts: dict[str, Any] = {field: text for field, text in values.items() if text and isinstance(text, str)}
        return replace(column, **texts)
