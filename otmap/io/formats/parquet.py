"""Parquet. The output keeps the schema, its metadata and the compression."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from otmap.io.columns.roles import INDEX, NOT_NUMBERS
from otmap.io.tables.numbers import is_numeric_type, storage_type
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import CHUNK_CELLS, Batches, Chunk, Mapped, Table, listed, peek
from otmap.metadata.arrow import columns_of, updated_schema
from otmap.metadata.column import IDENTIFIER, LABEL, TIME

_CODECS = {name: name for name in ("GZIP", "BROTLI", "ZSTD", "LZ4")}
# Hadoop's LZ4 has no name in pyarrow, and cannot be written.
_CODECS |= {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}
# From release 27 pyarrow would write version 2, whose categories fastparquet misreads.
_PAGES = "1.0"
_IN_UTC = "write_time_adjusted_to_utc"
_WRITES_UTC = _IN_UTC in inspect.signature(pq.ParquetWriter).parameters


class ParquetTable(Table):
    kind = "Parquet"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        with pq.ParquetFile(path) as file:
            groups, self.metadata = file.metadata.num_row_groups, file.metadata.metadata or {}
            codec = file.metadata.row_group(0).column(0).compression if groups else "SNAPPY"
            leaves = list(file.schema)
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
        # Without Arrow's schema, only the dictionary holds the categories' order, and unused ones.
        paths = {leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"}
        self.categorical = [
            column["field_name"]
            for column in (() if b"ARROW:schema" in self.metadata else described)
            if column.get("pandas_type") == "categorical" and column.get("field_name") in paths
        ]
        self.compression = _CODECS.get(codec, "SNAPPY")
        old_times = [leaf.path for leaf in leaves if leaf.physical_type == "INT96"]
        self.time_unit = self._unit_for(old_times) if old_times else None
        # The writer makes all times INT96 or none.
        self.int96 = bool(old_times) and all(
            leaf.logical_type.type != "TIMESTAMP" for leaf in leaves
        )
        clocks = [leaf.logical_type for leaf in leaves if leaf.logical_type.type == "TIME"]
        self.in_utc = {json.loads(kind.to_json())["isAdjustedToUTC"] for kind in clocks} == {True}
        with self._open(self.time_unit) as file:
            self.schema = file.schema_arrow
        self.name_columns(self.schema.names, len(self.schema))
        self.describe(columns_of(self.schema))
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        for j, field in enumerate(self.schema):
            text = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
            if field.name in index:
                self.roles[j] = INDEX
            elif pa.types.is_timestamp(field.type):
                self.roles[j] = TIME
            elif not (text or is_numeric_type(field.type)):
                self.roles[j] = LABEL if pa.types.is_dictionary(field.type) else NOT_NUMBERS
        if any(map(is_numeric_type, self.schema.types)):
            self.roles |= dict.fromkeys(self._numerals(), IDENTIFIER)

    def _numerals(self) -> list[int]:
        """As in a data frame, whole numbers were kept as text on purpose."""
        types = enumerate(self.schema.types)
        texts = [j for j, kind in types if j not in self.roles and not is_numeric_type(kind)]
        first = next(self._chunks(), None) if texts else None
        return [j for j in texts if first and pc.all(pc.utf8_is_digit(first.cells(j))).as_py()]

    def _open(self, unit: str | None) -> pq.ParquetFile:
        return pq.ParquetFile(
            self.path,
            buffer_size=1 << 16,
            pre_buffer=False,
            coerce_int96_timestamp_unit=unit,
            read_dictionary=self.categorical,
        )

    def _unit_for(self, columns: list[str]) -> str:
        """Nanoseconds wrap round outside 1677 to 2262, and Spark's dates often lie there."""
        with self._open("ms") as file:
            for batch in file.iter_batches(columns=columns, use_threads=False):
                for times in batch.columns:
                    if not pa.types.is_timestamp(times.type):  # within lists
                        return "us"
                    if (pc.max(pc.abs(times.cast(pa.int64()))).as_py() or 0) > 9.2e12:
                        return "us"
        return "ns"

    def _chunks(self) -> Iterator[Chunk]:
        start, size = 1, max(1, CHUNK_CELLS // len(self.names))
        with self._open(self.time_unit) as file:
            for batch in file.iter_batches(size, use_threads=False):
                batch.validate(full=True)
                yield Chunk(np.arange(start, start + len(batch)), None, batch.columns)
                start += len(batch)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        sample, results = peek(results)
        types = {}
        for k, j in enumerate(columns):
            single = self.schema[j].type in (pa.float16(), pa.float32())
            types[j] = storage_type(np.dtype("f4" if single else "f8"), sample[:, [k]])
        schema = updated_schema(
            self.schema,
            {j: pa.from_numpy_dtype(dtype) for j, dtype in types.items()},
            {j: change.new for j, change in self.new_units.items()},
        )
        metadata = schema.metadata
        keeps_schema = b"ARROW:schema" in self.metadata or bool(self.new_units)
        with pq.ParquetWriter(
            path,
            schema,
            compression=self.compression,
            data_page_version=_PAGES,
            use_deprecated_int96_timestamps=self.int96,
            store_schema=keeps_schema,
            use_compliant_nested_type=False,  # which would rename the elements of lists
            use_dictionary=[name for j, name in enumerate(schema.names) if j not in types],
            **({_IN_UTC: True} if self.in_utc and _WRITES_UTC else {}),
        ) as writer:
            if metadata and not keeps_schema:
                writer.add_key_value_metadata(metadata)
            for result in results:
                arrays = list(result.chunk.others)
                for k, j in enumerate(columns):
                    values = result.values[:, k].astype(types[j])
                    old = arrays[j].is_null().to_numpy(zero_copy_only=False)
                    arrays[j] = pa.array(values, mask=old)
                writer.write_batch(pa.record_batch(arrays, schema=schema))
        self._note_lost_types(path, {schema.names[j] for j in columns})

    def _note_lost_types(self, output: Path, mapped: set[str]) -> None:
        """Arrow reads some types, such as intervals, as plain bytes or numbers."""
        old, new = (pq.read_metadata(path).schema for path in (self.path, output))
        lost = [
            before.path
            for before, after in zip(old, new, strict=False)
            if before.path not in mapped
            and before.logical_type.type not in ("NONE", "INT", "TIMESTAMP")
            and str(before.logical_type) != str(after.logical_type)
        ]
        if lost:
            self.notes.append(
                f"{self.path}: pyarrow cannot write the type of {listed(lost)}. The output has "
                "the stored values under a plainer type."
            )


def write(path: Path, names: list[str] | None, batches: Batches) -> None:
    first = next(batches)
    names = [name or f"column {j + 1}" for j, name in enumerate(names or [""] * len(first))]
    batch = pa.record_batch(first, names=names)
    with pq.ParquetWriter(path, batch.schema, data_page_version=_PAGES) as writer:
        writer.write_batch(batch)
        for arrays in batches:
            writer.write_batch(pa.record_batch(arrays, schema=batch.schema))
