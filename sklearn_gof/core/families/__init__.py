"""What is the distribution of y given its mean? Links, families, and the one optimiser."""

from .family import BINOMIAL, DISTRIBUTIONS, FAMILIES, GAMMA, NORMAL, Family, tweedie_family
from .glm import by_element, fit_index, fit_ridge, solve_on
from .links import IDENTITY, LINKS, LOG, LOGIT, PROBIT, SOFTMAX, Link, Softmax
from .newton import Maximum, Objective, Solver, assemble, maximize
from .risk_sets import Hazards, RiskSets, fit_hazards
