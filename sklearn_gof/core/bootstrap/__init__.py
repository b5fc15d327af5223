"""How large is a statistic when the model is right?"""

from .batches import over_draws
from .bootstrap import SIMULATED_UP_TO, Bootstrap, computation, multiplier_for, variance_lost
from .pvalues import at_least, bootstrap_pvalue, log_pvalue, smallest_pvalue
from .readers import KernelReader
from .sums import BlockSums, FeatureSums, Sums
