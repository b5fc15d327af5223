"""The one place where users' data and options are read and checked."""

from .censored import censored, is_censored
from .columns import AddedColumn, Columns, Role, lag_name
from .edits import clipped, recombined, with_numbers
from .encoder import TableEncoder, as_text
from .matching import as_pandas, recodes, same, with_columns
from .options import check_choice, check_integer, check_real, draw_seed, generator
from .sample import (
    Sample,
    check_aligned,
    fingerprint,
    is_whole,
    read_offset,
    read_sample,
    read_weights,
)
from .structure import cluster_codes, columns_holding, crossing, names_in
from .table import (
    Column,
    Positions,
    as_table,
    blanked,
    check_columns,
    check_magnitudes,
    column_as_stored,
    column_labels,
    column_names,
    column_positions,
    column_type,
    column_zone,
    copy_of,
    holds_periods,
    identifier_columns,
    is_frame,
    is_missing,
    is_numeric,
    is_reordered,
    label_types,
    labels_as_names,
    read_column,
    round_between,
    row_labels,
    show_value,
    take_columns,
    take_rows,
    without_index,
)
