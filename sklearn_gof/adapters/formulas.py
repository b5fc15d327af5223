"""What the libraries with formulas need: the names in one, and comparisons of columns."""

import re
from typing import Any

import numpy as np

from ..numerics import Array


def same(a: Array, b: Array) -> bool:
    """Whether two columns agree, up to single precision."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(b * 1.0).max(initial=0)))
    return bool((a.astype(str) == b.astype(str)).all())


def variables(text: str, frame: Any) -> list[Any]:
    """The frame's columns that this part of a formula names."""
    quoted = r"""Q\(\s*["'](.*?)["']\s*\)|`(.*?)`"""
    names = {a or b for a, b in re.findall(quoted, text)}
    bare = re.sub(r"""["'].*?["']""", "", re.sub(quoted, "", text))
    names |= set(re.findall(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*(?:\(|=[^=]))", bare))
    return [name for name in frame if name in names]


def unknown_names(text: str, frame: Any) -> set[str]:
    """The values that a design column's name uses, and that are no columns of the frame."""
    bare = re.sub(r"""["'].*?["']|`.*?`|\[.*?\]""", "", text)
    found = re.findall(r"(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=[^=]))", bare)
    return set(found) - set(frame) - {"Intercept", "True", "False", "None"}


def as_pandas(table: Any) -> Any:
    """A polars frame, a mapping or an array as a pandas frame."""
    import pandas

    if isinstance(table, pandas.DataFrame):
        return table
    if hasattr(table, "to_dict"):
        return pandas.DataFrame(table.to_dict(as_series=False))
    return pandas.DataFrame(table)


def safe_names(labels: Any) -> list[str]:
    """Names for added columns that any formula takes."""
    words = (
        re.sub(r"\W+", "_", text.replace("^", " pow ").replace("*", " x "), flags=re.ASCII)
        for text in labels
    )
    names = (word.strip("_") for word in words)
    return [f"{name if name.isidentifier() else 'term'}_{k + 1}" for k, name in enumerate(names)]
