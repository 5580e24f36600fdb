"""Load DataFrames and Parquet files as sheets, in which numbers stay numbers."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from elvg_jax._extras import optional
from elvg_jax._limits import MAX_PARQUET_BYTES, MAX_TABLE_ENTRIES
from elvg_jax.readers.load._sheet import (
    SAMPLE_ROWS,
    Cells,
    Frame,
    Sheet,
    are_filled,
    cells_of,
    require_little,
    require_small,
    text_of,
    texts_of,
)

if TYPE_CHECKING:
    import pandas as pd

_BATCH_ROWS = 2048


def _cells(column: Any) -> Cells:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return column.to_numpy()
    if column.dtype.name == "category":
        which, distinct = column.factorize()
        return np.asarray(cells_of([*map(text_of, distinct), ""])[which])
    return np.where(column.isna(), "", cells_of(map(text_of, column.tolist())))


def _name_of(column: object) -> str:
    parts = column if isinstance(column, tuple) else [column]
    return " ".join(text for text in map(text_of, parts) if not text.startswith("Unnamed: "))


class FrameSheet(Sheet):
    """A DataFrame as a sheet, whose first row is the column names.

    The index becomes a column, unless it only counts the rows.
    """

    def __init__(self, frame: "pd.DataFrame", name: str = "") -> None:
        require_small(*frame.shape)
        names, index = list(map(_name_of, frame.columns)), frame.index
        levels = [at for at, level in enumerate(index.names) if not level or level not in names]
        if not index.name and type(index).__name__ == "RangeIndex":
            levels = []
        columns = [*map(index.get_level_values, levels), *(series for _, series in frame.items())]
        whole = Frame(
            list(map(_cells, columns)), cells_of(index.tolist()), np.zeros(len(frame), bool)
        )
        is_filled = np.any([*map(are_filled, whole.columns)], axis=0)
        self._body = whole if is_filled.all() else whole.only(np.flatnonzero(is_filled))
        top = zip(*(texts_of(cells[:SAMPLE_ROWS]) for cells in self._body.columns), strict=True)
        names = [text_of(index.names[at]) for at in levels] + names
        self.name, self.label_word, self.top = name, "row", [names, *map(list, top)]

    def below(self, row: int, width: int, most_cells: int = MAX_TABLE_ENTRIES) -> Frame:
        require_small(len(self._body.labels), width, most_cells)
        return self._body.only(slice(row, None))


def sheet_of_parquet(content: bytes) -> Sheet:
    """Load a Parquet file, checking its unpacked size, which may far exceed its size on disk."""
    arrow, parquet, compute = (
        optional(f"pyarrow{part}", "reading Parquet") for part in ("", ".parquet", ".compute")
    )

    def unpacked_bytes(column: Any) -> int:
        kind = column.type
        if not arrow.types.is_dictionary(kind) or arrow.types.is_primitive(kind.value_type):
            return int(column.nbytes)
        lengths = compute.binary_length(column.dictionary).take(column.indices)
        return int(compute.sum(lengths).as_py() or 0)

    facts = parquet.read_metadata(io.BytesIO(content))
    require_small(facts.num_rows, facts.num_columns)
    groups = list(map(facts.row_group, range(facts.num_row_groups)))
    chunks = [group.column(n) for group in groups for n in range(facts.num_columns)]
    require_little(sum(chunk.total_uncompressed_size for chunk in chunks), MAX_PARQUET_BYTES)
    # Repeated text stays a dictionary, so that it can be measured before it is spelled out.
    texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
    texts -= {c.path_in_schema for c in chunks if not c.has_dictionary_page}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(texts))
    flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
    batches, size = [], 0
    for batch in file.iter_batches(_BATCH_ROWS, columns=flat):
        require_little(size := size + sum(map(unpacked_bytes, batch.columns)), MAX_PARQUET_BYTES)
        batches.append(batch)
    table = arrow.Table.from_batches(batches) if batches else file.read(flat)
    return FrameSheet(table.to_pandas())
