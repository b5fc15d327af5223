"""``check_predictions``: the regions where predictions are off, and the coverage of intervals."""
