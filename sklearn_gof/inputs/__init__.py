"""The one place where users' data and options are read and checked."""

from .encoder import TableEncoder
from .options import check_choice, check_integer, check_real, draw_seed, generator
from .sample import (
    Sample,
    cluster_codes,
    is_missing,
    is_whole,
    read_offset,
    read_sample,
    read_weights,
)
from .table import (
    as_table,
    column_names,
    column_positions,
    is_numeric,
    label_types,
    read_column,
    roll_column,
    take_columns,
    take_rows,
)

__all__ = [
    "Sample",
    "TableEncoder",
    "as_table",
    "check_choice",
    "check_integer",
    "check_real",
    "cluster_codes",
    "column_names",
    "column_positions",
    "draw_seed",
    "generator",
    "is_missing",
    "is_numeric",
    "is_whole",
    "label_types",
    "read_column",
    "read_offset",
    "read_sample",
    "read_weights",
    "roll_column",
    "take_columns",
    "take_rows",
]
