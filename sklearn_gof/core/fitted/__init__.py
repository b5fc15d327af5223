"""What should average to zero, and what did fitting already use up?

There is one class for each kind of outcome (a mean, classes, quantiles, coverage), and one form
for each kind of structure (a black box or smooth model, linear, sparse, absorbed effects).
"""

from .best_fit import at_best_fit, near_its_best, searched
from .classes import ClassModel, is_binary, suits_plain_multipliers
from .conditioning import binned_columns, conditioning_of, kernel_covariates, searched_columns
from .coverage import CoverageModel, is_harmless, misses
from .curves import CurveModel
from .distribution import Distribution, FamilyDistribution, fit_distribution
from .distribution_inputs import (
    as_shares,
    checked_for_distribution,
    default_for,
    family_of,
    outcome_of,
    read_for_distribution,
)
from .error_model import (
    ErrorModel,
    deviance_under,
    error_filter,
    fit_error_model,
    has_filter,
    less_terms,
)
from .fitting import (
    check_estimator,
    check_outcome,
    check_predicts_mean,
    default_model,
    fit_estimator,
    fit_model,
    frozen_if_fitted,
    has_labels,
    model_inside,
    obstacle_to_repair,
    repairable_width,
    split_rows,
    with_fitted_steps_frozen,
)
from .forms import Form, LinearForm, Prediction, is_too_costly, predict
from .hazards import FOLLOW_UP, CoxModel, in_periods
from .history import absorbed_columns, with_history
from .mean import (
    MeanModel,
    better_scale,
    has_free_variance,
    on_link_scale,
    precision_weighted,
    relative_precision,
    with_variance,
    with_variance_model,
)
from .model import FittedModel, has_leverage, row_scale, standardised_residuals
from .noise import has_few_effective_rows, has_independent_events, orthogonal_projection, scale_of
from .predictions import (
    as_given,
    bin_means,
    drawn_along,
    exogenous_fit,
    for_picture,
    from_predictions,
    prediction_columns,
    prediction_recipes,
    predicts_what_is_drawn,
    working_scale,
)
from .projection import Projection
from .quantiles import (
    QuantileModel,
    around_output,
    at_few_outputs,
    at_quantiles,
    default_output,
    with_weighted_fit,
)
from .reading import read_model
from .redrawing import obstacle_to_redrawing, outcome_from, redrawn
from .refitting import (
    MOST_ROWS,
    capped,
    capped_rows,
    dispersion_of,
    has_constant,
    has_link_scale,
    other_links,
    solves_its_equations,
    subsampled,
    with_link,
)
from .scores import score_array
from .selection import ALIASED, Regression, select_columns
from .source import ModelSource
from .varied import can_vary, ignores, moved_columns, predictions_along, used_columns
from .whitened import Innovations, whitened
