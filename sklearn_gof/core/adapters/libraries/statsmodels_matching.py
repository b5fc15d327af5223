"""How a user's rows relate to those that a statsmodels result was fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from ....exceptions import warn
from ...inputs import Sample, as_pandas, column_labels, column_names, is_missing, recodes, same
from ...numerics import Array
from ..base import with_carried
from .statsmodels_rows import Training

# The functions that a formula's left-hand side can use, for us to apply it to new rows.
_NAMESPACE = {
    "np": np,
    "numpy": np,
    **{f: getattr(np, f) for f in ("log", "log1p", "log10", "sqrt", "exp")},
}
# On new rows, y is taken to be on the scale whose training values it resembles by this much more.
_CLEAR_MARGIN = 0.3


class Matching(Training):
    """Puts the user's rows on the model's scale and coding."""

    def align(self, sample: Sample) -> Sample:
        """The user's rows on the model's scale and coding, with what it carries for them."""
        self.verify()
        if (rows := self.locate(sample.X)) is not None:
            n_dropped = max(rows.size, self.n_given) - len(self.endog)
            if (rows < 0).any():
                sample, rows = sample.take(np.flatnonzero(rows >= 0)), rows[rows >= 0]
            sample = replace(sample, n_dropped=n_dropped * (rows.size == len(self.endog)))
        if is_missing(sample.y).any():
            raise ValueError("y contains NaN or missing values. Drop those rows.")
        if sample.offset is not None and self.is_flipped:
            sample = replace(sample, offset=-sample.offset)
        X, excluded = (sample.X, []) if rows is None else self.with_hidden(sample.X, rows)
        names, left = column_names(X), [n for n in self.outcomes if n not in self.predictors]
        excluded += [names.index(str(name)) for name in left if str(name) in names]
        sample = replace(sample, X=X, excluded=(*sample.excluded, *excluded))
        own = None if rows is None else self._own_outcome(sample, rows)
        name = self.outcomes[0] if len(self.outcomes) == 1 else self.data.ynames
        if own is not None and own.y_name == "y" and isinstance(name, str) and not self.scale:
            own = replace(own, y_name=name)
        sample = self._new_outcome(sample) if own is None else own
        return self._check_metadata(sample) if rows is None else self._with_metadata(sample, rows)

    def _own_outcome(self, sample: Sample, rows: Array) -> Sample | None:
        """The model's outcome for its own rows, if y is that in some form."""
        y, outcome = sample.y, self.outcome[rows]
        trials = None if self.trials is None else self.trials[rows]
        forms = [outcome] if self.raw is None else [outcome, self.raw[rows]]
        forms += [np.asarray(self.frame[name])[self.used][rows] for name in self.outcomes]
        if trials is not None:
            forms += [outcome * trials, np.column_stack([outcome, 1 - outcome]) * trials[:, None]]
        labels = self.has_classes and trials is None
        if not any(same(y, form) for form in forms):
            if not recodes(y, outcome, labels):
                many = y.ndim == 1 and np.unique(y).size > 20 and y.dtype.kind in "iuf"
                if many and any(same(np.sort(y), np.sort(form, axis=0)) for form in forms):
                    raise ValueError(
                        "y holds the model's outcome, but not in the order of X's rows. Take both "
                        "from one frame, or leave them out to use the model's own rows."
                    )
                warn(
                    "X holds the rows that the model was fitted to, but y is not its outcome. If "
                    "that is a slip, leave out X and y to use the model's own rows."
                )
                return None
            if not labels:
                warn("y is the model's outcome on another scale. It is tested on the model's own.")
        used = {*self.predictors, *self.hidden, *column_labels(self.data.orig_exog)}
        weights = self.metadata()["weights"]
        excluded = [
            j
            for j, name in enumerate(column_labels(sample.X))
            if name not in used
            and (
                recodes(values := np.asarray(sample.X[name]), outcome, labels)
                or (weights is not None and same(values, weights[rows]))
                or (
                    trials is not None
                    and any(same(values, s * trials) for s in (outcome, 1 - outcome))
                )
            )
        ]
        return replace(sample, y=outcome, trials=trials, excluded=(*sample.excluded, *excluded))

    def _left_side(self, table: Any) -> Array | None:
        """The formula's left-hand side on a table, if we can work it out."""
        import patsy

        # What it learns, such as the mean in center(y), comes from the model's own rows.
        place, gaps = patsy.EvalEnvironment([_NAMESPACE]), patsy.NAAction(NA_types=[])
        some = self.some_rows
        try:
            spec = patsy.dmatrix(f"0 + {self.left}", self.frame, place, gaps).design_info
            own, new = (
                np.asarray(patsy.build_design_matrices([spec], rows, "raise")[0], dtype=float)
                for rows in (self.frame.iloc[self.used[some]], table)
            )
        except patsy.PatsyError:
            return None
        return new if own.shape[1] > 1 or same(own[:, 0], self.endog[some]) else None

    def _new_outcome(self, sample: Sample) -> Sample:
        y, names = sample.y, column_labels(sample.X)
        if self.trials is not None:
            if y.ndim == 1 and self.outcomes and set(self.outcomes) <= set(names):
                found = self._left_side(as_pandas(sample.X))
                y = y if found is None else found
            if y.shape[1:] != (2,) or (y < 0).any() or not y.sum(axis=1).all():
                raise ValueError(
                    "The model is one of successes out of trials. For new rows, pass y as two "
                    "columns: the successes and the failures."
                )
            return replace(sample, y=y[:, 0] / y.sum(axis=1), trials=y.sum(axis=1).astype(float))
        if y.ndim > 1:
            raise ValueError(f"y should be a 1d array, got shape {y.shape}. Pass one outcome.")
        if not self.scale or y.dtype.kind not in "biuf":
            return sample
        if set(self.outcomes) <= set(names) and self.outcomes:
            table = as_pandas(sample.X)
        elif self.raw is not None:
            as_raw, as_model = (
                ks_2samp(y, v, method="asymp").statistic for v in (self.raw, self.endog)
            )
            if as_model < as_raw - _CLEAR_MARGIN:
                return sample
            table = {self.outcomes[0]: y} if as_raw < as_model - _CLEAR_MARGIN else None
        else:
            table = None
        if table is None or (values := self._left_side(table)) is None:
            raise ValueError(
                f"The model is fitted to {self.left}, and we cannot tell or apply that scale on "
                f"these new rows. Include {self.outcomes} among the columns of X, and use only "
                "NumPy's functions of each row on the formula's left."
            )
        return replace(sample, y=values[:, 0])

    def _with_metadata(self, sample: Sample, rows: Array) -> Sample:
        unread = (known := self.metadata()).pop("unread", "")
        carried = {k: v[rows] for k, v in known.items() if v is not None}
        own = carried.get("offset", np.zeros(rows.size))
        if sample.offset is not None and not np.allclose(sample.offset, own, atol=1e-6):
            raise ValueError(
                "offset is not the one that the model was fitted with on these rows (an exposure "
                "enters as its log). Leave it out to use the model's own."
            )
        groups, time = carried.pop("groups", None), carried.pop("time", None)
        sample = with_carried(sample, groups, time, unread)
        if sample.weights is not None and same(sample.weights, carried.get("counts", own[:0])):
            del carried["counts"]  # the user says that they are sampling weights
        if sample.counts is not None and same(sample.counts, carried.get("weights", own[:0])):
            del carried["weights"]
        return replace(sample, **{k: v for k, v in carried.items() if getattr(sample, k) is None})  # type: ignore[arg-type]

    def _check_metadata(self, sample: Sample) -> Sample:
        arguments = {"counts": "freq_weight", "weights": "sample_weight"}
        sample = with_carried(sample, None, None, (known := self.metadata()).pop("unread", ""))
        for name, values in known.items():
            if values is not None and getattr(sample, name) is None:
                message = (
                    f"The model was fitted with {name}, and these are not its own rows. Pass "
                    f"{arguments.get(name, name)}= for them"
                )
                if name == "offset":
                    raise ValueError(f"{message}: the offset, plus the log of any exposure.")
                if name == "counts":
                    raise ValueError(f"{message}; freq_weight=1 if each row stands for itself.")
                warn(f"{message}, if they have any.")
        return sample
