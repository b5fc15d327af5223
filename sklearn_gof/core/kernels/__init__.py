"""Kernels and their sketches."""

from .cache import clear_kernel_cache
from .catalogue import KERNELS, KernelSpec, check_kernel
from .covariates import Covariates, encode_covariates, standardized
from .operators import Kernel, RowGroups, quadratic_form
from .processes import SMOOTH_WEIGHTS, CumulativeKernel, orthant_process, smooth_process, tied
from .sketches import SKETCH_SIZE, FeatureMap, SketchKernel
