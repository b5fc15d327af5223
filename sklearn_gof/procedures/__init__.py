"""The tests. Each chooses among moments, kernels and calibrations."""

from .balance import CovariateBalanceTest
from .chi_square import ICMChiSquareTest, mean_independence_test
from .distribution import DistributionTest
from .double_projection import DoubleProjectionGPSTest
from .hosmer_lemeshow import HosmerLemeshowTest
from .nonignorable import NonignorablePropensityTest
from .omnibus import OmnibusTest
from .projected_icm import ProjectedICMTest
from .propensity_score import PropensityScoreTest
from .quantile import QuantileCvMTest
from .shaikh import ShaikhKernelTest
from .sum_of_squares import SumOfSquaresTest
