"""What an Arrow schema says of its columns, in a Parquet file or in memory."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from otmap.metadata.column import LABEL, Column, column_in

_JVM_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema")
_PANDAS, _PANDAS_ATTRS = b"pandas", b"PANDAS_ATTRS"


def columns_of(schema: Any) -> list[Column]:
    """From each field's own metadata, or else from the `attrs` of the frame that was saved."""
    attrs: dict[str, Any] = {}
    categories = _categorical(schema)
    for key, text in (schema.metadata or {}).items():
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            attrs |= _attrs(key, json.loads(text)) if key in (_PANDAS, _PANDAS_ATTRS) else {}
    own = (Column.of(_decoded(field.metadata or {})) for field in schema)
    return [
        Column(LABEL) if name in categories else column if column.role else column_in(attrs, name)
        for column, name in zip(own, schema.names, strict=True)
    ]


def _categorical(schema: Any) -> set[str]:
    """Parquet stores categories of numbers as plain numbers, and only pandas' record tells."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        columns = schema.pandas_metadata["columns"]
        return {each["field_name"] for each in columns if each["pandas_type"] == "categorical"}
    return set()


def updated_schema(schema: Any, types: Mapping[int, Any], units: Mapping[int, str]) -> Any:
    """With new types of floats and new units for some columns, wherever the schema states them."""
    bits = {schema[j].name: new.bit_width for j, new in types.items() if new != schema[j].type}
    named = {schema[j].name: unit for j, unit in units.items()}
    for j, new in types.items():
        field = schema[j].with_type(new)
        if j in units:
            field = field.with_metadata({**(field.metadata or {}), b"units": units[j].encode()})
        schema = schema.set(j, field)
    metadata = {k: _updated(k, text, bits, named) for k, text in (schema.metadata or {}).items()}
    return schema.with_metadata(metadata) if metadata else schema


def _decoded(metadata: Mapping[bytes, bytes]) -> dict[str, str]:
    found = {k.decode(errors="replace"): v.decode(errors="replace") for k, v in metadata.items()}
    return {"units": found.get("unit", "")} | found


def _attrs(key: bytes, stored: Any) -> Any:
    return stored if key == _PANDAS_ATTRS else stored.get("attributes", {})


def _updated(key: bytes, text: bytes, bits: dict[str, int], units: dict[str, str]) -> bytes:
    """pandas, Spark and Avro keep the types again, and fractions would not fit their integers."""
    if not (bits or units) or key not in (_PANDAS, _PANDAS_ATTRS, *_JVM_SCHEMAS):
        return text
    with suppress(AttributeError, KeyError, TypeError, ValueError):  # nor can they use it then
        stored = json.loads(text)
        if key in _JVM_SCHEMAS:
            for column in stored["fields"]:
                _retype_for_jvm(column, bits.get(column["name"]))
        elif isinstance(old := _attrs(key, stored).get("units"), dict):
            old.update(units)
        for column in stored["columns"] if key == _PANDAS else ():
            if width := bits.get(column["field_name"]):
                kind = "Float" if column["numpy_type"][:1].isupper() else "float"  # nullable or not
                column.update(pandas_type=f"float{width}", numpy_type=f"{kind}{width}")
                column.update(metadata=None)
        return json.dumps(stored).encode()
    return text


def _retype_for_jvm(column: dict[str, Any], width: int | None) -> None:
    if width:
        name, old = "float" if width == 32 else "double", column["type"]
        column["type"] = (
            [t if t == "null" else name for t in old] if isinstance(old, list) else name
        )
