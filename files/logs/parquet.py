"""Read a Parquet file, through pyarrow if that is installed."""

from __future__ import annotations

import importlib
import io
from typing import Any

import numpy as np

from ...engine.errors import InputError
from .digits import written_remainders
from .table import Column, LogTable, parsing, require_room, require_unpackable

PARQUET = b"PAR1"


def read_parquet(content: bytes) -> LogTable:
    """Return the columns of numbers, text, dates and durations."""
    try:
        arrow, parquet = (importlib.import_module(name) for name in ("pyarrow", "pyarrow.parquet"))
    except ImportError:
        raise InputError("A Parquet file needs the package pyarrow. Install it with: pip install pyarrow") from None
    with parsing("Parquet file"):
        about = parquet.read_metadata(io.BytesIO(content))
        require_room(about.num_rows, about.num_columns)
        require_unpackable(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        schema = about.schema.to_arrow_schema()
        flat = [field.name for field in schema if not arrow.types.is_nested(field.type)]
        # As a dictionary, a long text that every row repeats is held only once.
        table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=flat).read(flat, use_threads=False)
        table.validate(full=True)
        columns = [_column(arrow, name, table[name]) for name in table.column_names]
    if not (columns and table.num_rows):
        raise InputError("This Parquet file has no rows.")
    return LogTable(columns, np.arange(1, table.num_rows + 1))


def _column(arrow: Any, name: str, values: Any) -> Column:
    kinds, kind = arrow.types, values.type
    # pandas stores an index that has no name under this one.
    name = "time" if name == "__index_level_0__" and not kinds.is_integer(kind) else name
    if kinds.is_duration(kind):
        return Column(name, values.to_numpy() / np.timedelta64(1, "s"), duration=True)
    if kinds.is_integer(kind):
        column = Column.of_numbers(name, values.fill_null(0).to_numpy())
        column.data[values.is_null().to_numpy()] = np.nan
        return column
    if kinds.is_decimal(kind):
        numbers = values.to_pylist()
        remainders = written_remainders((f"{number or 0:f}" for number in numbers), ".")
        return Column(name, np.array(numbers, dtype=float), remainders=remainders)
    if kinds.is_floating(kind) or kinds.is_boolean(kind):
        return Column(name, values.cast(arrow.float64(), safe=False).to_numpy())
    if kinds.is_timestamp(kind):
        cells = np.datetime_as_string(moments := values.to_numpy(), timezone="UTC" if kind.tz else "naive")
        return Column.of_text(name, np.where(np.isnat(moments), "", cells).tolist())
    cells = values.to_pandas().astype(object)
    return Column.of_text(name, ["" if blank else str(cell) for cell, blank in zip(cells, cells.isna())])
