"""Parquet, whose size on disk says little of what it holds."""

import io
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._extras import optional
from elvg_jax._limits import MAX_PARQUET_BYTES
from elvg_jax.readers.formats._frames import grid_of_frame
from elvg_jax.readers.formats._grid import Grid, Judge, require_small

_BATCH_ROWS = 2048


def _require_little(size: int) -> None:
    if size > MAX_PARQUET_BYTES:
        raise InputError(
            f"unpacked, it is over the limit of {MAX_PARQUET_BYTES // 10**6} MB: leave out "
            "columns of long text, or split it"
        )


def _unpacked_bytes(column: Any) -> int:
    arrow, compute = (optional(name, "reading Parquet") for name in ("pyarrow", "pyarrow.compute"))
    if not arrow.types.is_dictionary(column.type) or arrow.types.is_primitive(
        column.type.value_type
    ):
        return int(column.nbytes)
    return int(
        compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0
    )


def grid_of_parquet(content: bytes, judge: Judge) -> Grid:
    arrow, parquet = (optional(name, "reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    facts = parquet.read_metadata(io.BytesIO(content))
    require_small(facts.num_rows, facts.num_columns)
    groups = list(map(facts.row_group, range(facts.num_row_groups)))
    chunks = [group.column(n) for group in groups for n in range(facts.num_columns)]
    _require_little(sum(chunk.total_uncompressed_size for chunk in chunks))
    # Repeated text stays a dictionary, so that it can be measured before it is spelled out.
    texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
    texts -= {c.path_in_schema for c in chunks if not c.has_dictionary_page}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(texts))
    flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
    batches, size = [], 0
    for batch in file.iter_batches(_BATCH_ROWS, columns=flat):
        _require_little(size := size + sum(map(_unpacked_bytes, batch.columns)))
        batches.append(batch)
    table = arrow.Table.from_batches(batches) if batches else file.read(flat)
    return grid_of_frame(table.to_pandas(), judge)
