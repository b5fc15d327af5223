"""Weights: over which functions of X should the residuals average to zero?"""

from .cache import clear_kernel_cache
from .catalogue import KERNELS, KernelSpec, check_kernel
from .columns import MIN_ROWS, Columns
from .covariates import Covariates, encode_covariates, standardized
from .grids import Grid, all_grids
from .mends import Piece, Term, quoted
from .operators import Kernel, RowGroups
from .processes import SMOOTH_WEIGHTS, CumulativeKernel, orthant_process, smooth_process, tied
from .rules import Cells, Condition
from .sketches import SKETCH_SIZE, FeatureMap, SketchKernel
from .terms import FAMILIES, Place, Scope, Terms, all_terms, curves

__all__ = [
    "Cells",
    "Columns",
    "Condition",
    "Covariates",
    "CumulativeKernel",
    "FAMILIES",
    "FeatureMap",
    "Grid",
    "KERNELS",
    "Kernel",
    "KernelSpec",
    "MIN_ROWS",
    "Piece",
    "Place",
    "RowGroups",
    "SKETCH_SIZE",
    "SMOOTH_WEIGHTS",
    "Scope",
    "SketchKernel",
    "Term",
    "Terms",
    "all_grids",
    "all_terms",
    "check_kernel",
    "clear_kernel_cache",
    "curves",
    "encode_covariates",
    "orthant_process",
    "quoted",
    "smooth_process",
    "standardized",
    "tied",
]
