"""Where a law does not hold, and why. A key gives patterns for the law, the call and the kind."""

_REFUSE_WEIGHTS = "HosmerLemeshowTest|NonignorablePropensityTest"
_TAKE_NO_MODEL = "mean_independence_test|check_predictions"
_ON_FOLDS = "SpecificationSearchCV|compare_models"

#: The law has no meaning here, or is rightly broken.
EXCEPTIONS = {
    ("a_weight_of_zero*", _REFUSE_WEIGHTS, "*"): "its null distribution allows for no weights",
    ("a_weight_of_zero*among*", "ShaikhKernelTest", "*"): "it allows for no clusters",
    ("an_offset*", "*", "logit|poisson|classes|cox|missing"): (
        "only on the identity link is an offset a change of y"
    ),
    ("an_offset*", "*", "formula|tree"): "the model brings its own offset, or has no link",
    ("an_offset*", _TAKE_NO_MODEL, "*"): "there is no model to add an offset to",
    ("counts*", "*", "formula"): "least squares in statsmodels takes no counts",
    ("a_shift_of_y", "*", "logit|poisson|classes|cox"): "y has a fixed origin",
    ("a_shift_of_y", "*", "tree"): "scikit-learn's tree loses its own precision at such a mean",
    ("a_wrapper*", "QuantileCvMTest", "*"): "a search cannot be moved to other levels",
    ("a_wrapper*", "*", "missing"): "a model of who responds has no score to be searched by",
    ("the_labels_of*", "*", "linear|poisson|quantile|cox|tree|formula|missing"): "y has no classes",
    ("the_order_of_the_rows", "*", "tree"): "other rows are then held out",
    ("the_order_of_the_rows", "specification_scorer", "*"): "its one figure rests on the draws",
    ("integer_labels|containers", "*", "formula"): "a formula needs a pandas frame with names",
    ("a_wrapper*|a_fitted*", "*", "formula"): "a statsmodels result is fitted, and has no wrappers",
    ("a_wrapper*|a_fitted*", _TAKE_NO_MODEL, "*"): "it takes no model",
    ("a_fitted*", "*", "tree"): "a fitted black box is judged on all the rows, not on some",
    ("a_fitted*", _ON_FOLDS, "*"): "a fitted model cannot be cross-validated",
    ("a_fitted*", "QuantileCvMTest", "*"): "a fitted model is tested at its own levels",
    ("absorbed*", "*", "linear|logit|poisson|classes|quantile|cox|tree|missing"): (
        "it is a law about formulas"
    ),
}

#: The law should hold, and does not yet. Each is a strict expected failure.
NOT_YET = {}
