"""``check_distribution`` and ``DistributionTest``: the spread, the zeros and the tails of y."""
