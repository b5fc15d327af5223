"""Numerical groundwork, which knows nothing of models or tests."""

from .arrays import Array, Rows, RowSource, dense, last_result
from .compiled import compiled, use_numba
from .derivatives import jacobian
from .effects import Effects, indicator_sets
from .linalg import RANK_TOLERANCE, inverse_lower, orthonormalizer, orthonormalizer_of, row_blocks
from .progress import counted, with_progress
from .resources import blocks, memory_budget, require_memory, run_tasks
