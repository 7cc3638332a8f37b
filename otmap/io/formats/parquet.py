"""Parquet. The output keeps the schema, its metadata and the compression."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from otmap.io.columns.roles import LABEL, NOT_NUMBERS
from otmap.io.tables.numbers import is_numeric_type, storage_type
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import CHUNK_CELLS, Batches, Chunk, Mapped, Table, peek

_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}


class ParquetTable(Table):
    kind = "Parquet"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        with pq.ParquetFile(path) as file:
            self.schema = file.schema_arrow
            groups = file.metadata.num_row_groups
            codec = file.metadata.row_group(0).column(0).compression if groups else "SNAPPY"
        self.compression = _CODECS.get(codec, codec)
        self.name_columns(self.schema.names, len(self.schema))
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        for j, field in enumerate(self.schema):
            text = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
            if field.name in index:
                self.roles[j] = "index"
            elif not (text or is_numeric_type(field.type)):
                self.roles[j] = LABEL if pa.types.is_dictionary(field.type) else NOT_NUMBERS

    def _chunks(self) -> Iterator[Chunk]:
        start, size = 1, max(1, CHUNK_CELLS // len(self.names))
        with pq.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(size, use_threads=False):
                batch.validate(full=True)
                yield Chunk(np.arange(start, start + len(batch)), None, batch.columns)
                start += len(batch)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        sample, results = peek(results)
        schema, types = self.schema, {}
        for k, j in enumerate(columns):
            field = schema.field(j)
            single = field.type in (pa.float16(), pa.float32())
            types[j] = storage_type(np.dtype("f4" if single else "f8"), sample[:, [k]])
            schema = schema.set(j, field.with_type(pa.from_numpy_dtype(types[j])))
        schema = _retyped_for_pandas(schema, self.schema)
        with pq.ParquetWriter(
            path,
            schema,
            compression=self.compression,
            use_dictionary=[name for j, name in enumerate(schema.names) if j not in types],
        ) as writer:
            for result in results:
                arrays = list(result.chunk.others)
                for k, j in enumerate(columns):
                    values = result.values[:, k].astype(types[j])
                    old = arrays[j].is_null().to_numpy(zero_copy_only=False)
                    arrays[j] = pa.array(values, mask=old)
                writer.write_batch(pa.record_batch(arrays, schema=schema))


def _retyped_for_pandas(schema: pa.Schema, old: pa.Schema) -> pa.Schema:
    """pandas restores the types in its own metadata, and fractions would not fit its integers."""
    changed = {
        f.name: f.type for f, before in zip(schema, old, strict=True) if f.type != before.type
    }
    described = schema.pandas_metadata
    if not changed or not described:
        return schema
    with suppress(KeyError, TypeError):  # pandas cannot use such metadata either
        for column in described["columns"]:
            if column["field_name"] in changed:
                name = f"float{changed[column['field_name']].bit_width}"
                column.update(pandas_type=name, numpy_type=name, metadata=None)
    return schema.with_metadata({**schema.metadata, b"pandas": json.dumps(described)})


def write(path: Path, names: list[str] | None, batches: Batches) -> None:
    first = next(batches)
    names = [name or f"column {j + 1}" for j, name in enumerate(names or [""] * len(first))]
    batch = pa.record_batch(first, names=names)
    with pq.ParquetWriter(path, batch.schema) as writer:
        writer.write_batch(batch)
        for arrays in batches:
            writer.write_batch(pa.record_batch(arrays, schema=batch.schema))
