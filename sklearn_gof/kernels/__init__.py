"""Weights: over which functions of X should the residuals average to zero?"""

from .cache import clear_kernel_cache
from .catalogue import KERNELS, KernelSpec, check_kernel
from .covariates import Covariates, encode_covariates, standardized
from .directions import Directions, Term
from .operators import Kernel, RowGroups
from .processes import SMOOTH_WEIGHTS, CumulativeKernel, orthant_process, smooth_process, tied
from .sketches import SKETCH_SIZE, FeatureMap, SketchKernel, stack_features

__all__ = [
    "KERNELS",
    "SKETCH_SIZE",
    "SMOOTH_WEIGHTS",
    "Covariates",
    "CumulativeKernel",
    "Directions",
    "FeatureMap",
    "Kernel",
    "KernelSpec",
    "RowGroups",
    "SketchKernel",
    "Term",
    "check_kernel",
    "clear_kernel_cache",
    "encode_covariates",
    "orthant_process",
    "smooth_process",
    "stack_features",
    "standardized",
    "tied",
]
