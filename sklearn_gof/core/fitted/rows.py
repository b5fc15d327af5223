"""From the rows that the user passes to those that a model is fitted to and tested on."""

from dataclasses import replace
from typing import Any

from ...exceptions import TooLargeError
from ..adapters import unwrap
from ..dependence import dependence_of
from ..inputs import (
    Sample,
    check_magnitudes,
    columns_holding,
    is_whole,
    names_in,
    read_offset,
    read_sample,
)

# Up to this many, repeated rows are simply written out, so that every step sees them as they are.
_EXPAND_UP_TO = 50_000
# The most that are written out for a test that has no formula for counts.
_EXPAND_AT_MOST = 2_000_000
# From this many rows of trials, each is a cluster, so extra spread is not blamed on the mean.
_CLUSTER_TRIALS_FROM = 50


def read_rows(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    multi_output: bool = False,
    missing_y: bool = False,
    **metadata: Any,
) -> Sample:
    """The user's rows, checked, as the model sees them. It may bring X and y itself."""
    chain = unwrap(estimator)
    adapter = chain.adapter
    if X is None and y is None:
        X, y = adapter.carried_rows(
            [name for key in ("groups", "time", "coords") for name in names_in(metadata.get(key))]
        )
    if X is None:
        raise ValueError("y was given without X. Pass both, or neither for a statsmodels result.")
    own, y = adapter.reads_outcome, adapter.outcome_in(X) if y is None else y
    sample = read_sample(
        X, y, multi_output=multi_output or own, missing_y=missing_y or own, **metadata
    )
    if not chain.steps or not own:
        sample = adapter.align(sample)
    read_offset(sample.offset, len(sample))
    check_magnitudes(sample.X)
    return replace(sample, excluded=(*sample.excluded, *_outcome_columns(sample)))


def _outcome_columns(sample: Sample) -> list[int]:
    """Columns of a frame that repeat y, or the counts, which depend on y."""
    each = (v for v in (sample.y, sample.counts) if v is not None and v.ndim == 1)
    return [j for values in each for j in columns_holding(sample.X, values)]


def arrange(
    sample: Sample, name: str = "", needs_rows: bool = False, clusters: bool = True
) -> Sample:
    """Trials as rows, and repeated rows written out unless they are many.

    ``needs_rows`` is for a test, called ``name``, that has no formula for counts. ``clusters`` is
    whether the test can honour clusters.
    """
    if sample.trials is not None:
        shares = not is_whole(sample.y * sample.trials)
        sample = sample.by_trial(shares or (clusters and len(sample) >= _CLUSTER_TRIALS_FROM))
    if sample.counts is None:
        return sample
    if (needs_rows or sample.spells is not None) and sample.size > _EXPAND_AT_MOST:
        raise TooLargeError(
            f"{name} cannot honour freq_weight without writing out all {sample.size:,} rows, and "
            f"does so up to {_EXPAND_AT_MOST:,}. Use OmnibusTest, or a random sample of the rows."
        )
    if needs_rows or sample.spells is not None or sample.size <= max(_EXPAND_UP_TO, len(sample)):
        return sample.expanded()
    return sample.with_counts(sample.counts)


def check_size(sample: Sample) -> None:
    """Raise if there are too few rows or clusters for any test."""
    if sample.size < 5:
        raise ValueError(f"Too few rows: got {len(sample)} sample(s), and a test needs at least 5.")
    dependence_of(sample).check()
