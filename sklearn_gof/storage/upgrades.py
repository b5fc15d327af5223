"""From the state of an object in an earlier format to its state today.

The objects inside a state are upgraded before it is. Those of classes that are no longer stored
may be plain records, so they are read through ``vars`` alone. ``make`` builds one of today's.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

State = dict[str, Any]
Make = Callable[..., Any]


def _with(original: Any, **changes: Any) -> Any:
    changed = copy(original)
    vars(changed).update(changes)
    return changed


def _source(old: Any, make: Make, family: str | None = None) -> Any:
    """From the ``Problem`` of format 2, or the fitted model of format 3."""
    own = vars(old)
    estimator, sample, nominal = own["estimator"], own["sample"], own.get("nominal")
    if nominal is not None:
        estimator = _with(estimator, values=own["ends"].T)
        sample = _with(sample, y=own["outcome"])
    elif type(estimator).__name__ == "GivenPredictions" and "outcome" in vars(estimator):
        given = vars(estimator)  # format 2 kept the ends of intervals here
        if given["bounds"] is not None:
            estimator, sample = (
                _with(estimator, values=given["bounds"]),
                _with(sample, y=given["outcome"]),
            )
            nominal = estimator.claim.levels
    return make(
        "ModelSource",
        estimator=estimator,
        sample=sample,
        name=vars(own["claim"])["name"] if "claim" in own else None,
        held_out=own["held_out"],
        nominal=nominal,
        family=family,
    )


def _searched(search: Any) -> State:
    """A search for regions as plain data, which ``RegionSearch.restored`` takes."""
    scans = []
    for scan in map(vars, vars(search)["scans"]):
        grid = vars(scan["grid"])
        cells = [vars(each)["of_bin"] for each in grid["cells"]]
        # With nothing explained, regions rank by t, as they did in format 2.
        figures = {"output": scan.get("level"), "explained": 0 * scan["bias"], **scan}
        names = "output regions share bias error outer_error explained"
        scans.append((grid["which"], cells, grid["sets"], [figures[n] for n in names.split()]))
    return dict(scans=scans, largest=vars(search)["largest"], unit=vars(search)["unit"])


def _specification_report(state: State, make: Make) -> State:
    subject = vars(state.pop("_subject"))
    if "test" in subject:  # format 1 held a test, for its estimator and its options
        test = vars(subject["test"])
        names = "covariates standardize method sketch_size n_bootstrap multiplier small_sample"
        options = {name: test[name] for name in f"{names} test_size n_jobs".split() if name in test}
        rows = dict(sample=subject["sample"], held_out=test["holdout_indices_"])
        state["_source"] = make("ModelSource", estimator=test["estimator_"], **rows)
        state["_settings"] = make("Settings", seed=test["_seed"], seeded=False, **options)
        return state
    model = subject["problem" if "problem" in subject else "model"]
    state.update(_source=_source(model, make), _settings=subject["settings"])
    if (clustered := state.pop("_clustered", None)) is not None:
        rows = vars(vars(clustered)["sample"])
        state["_clusters"] = {name: rows[name] for name in ("groups", "groups_name", "excluded")}
    # What a search that was run had found is kept, since the findings came from it.
    if search := subject.get("regions") or getattr(subject.get("audit"), "search", None):
        state["_searched"] = _searched(search)
    return state


def _distribution_report(state: State, make: Make) -> State:
    if (check := state.pop("_posed")) is None:
        return {**state, "_subject": None}
    check = vars(check)
    family = check["family"] or "auto"
    if "model" in check:  # format 3 used a model's fixed dispersion unless the family was named
        distribution, claim = vars(check["distribution"]), vars(vars(check["model"])["claim"])
        if claim["dispersion"] is not None and "dispersion" not in distribution.get("designs", ()):
            family = "auto"
    source = _source(check["problem" if "problem" in check else "model"], make, family)
    return {**state, "_source": source, "_settings": check["settings"], "_family": family}


def _region(state: State, make: Make) -> State:
    if "_conditions" in state:  # format 2
        state["_term"] = make("Term", factors=state.pop("_conditions"), kept=(-1,), mark="")
    model = vars(state.pop("_problem" if "_problem" in state else "_model"))
    estimator, recipes = model["estimator"], dict[str, int | str]()
    classes = getattr(estimator, "classes_", None)
    labels = [f"prediction for {label}" for label in (range(3) if classes is None else classes)]
    known = {"interval's middle": "mean", "interval's width": "range"}
    for feature in (factor.feature for factor in state["_term"].factors):
        if feature.position is None:
            name = feature.name
            recipes[name] = labels.index(name) if name in labels else known.get(name, "middle")
    residuals = model["residuals"] if "residuals" in model else vars(model["moments"])["residuals"]
    state["_of_several"] = len(residuals) > 1
    state["_checked"] = make("CheckedRows").of(estimator, model["sample"], state["_term"], recipes)
    return state


def _repair(state: State, make: Make) -> State:
    state = dict(monotone=None, max_order=3, keep=None) | state
    if "report_" not in state:
        return state
    notes = [f"A ridge penalty worth {p:g} rows was added." for p in [state.get("penalty_")] if p]
    added = dict(
        _notes=notes,
        _coefficients=None,
        left_out_={},
        penalty_=0.0,
        _bounds=None,
        _predictor=state["estimator_"],
    )
    return {**added, **state}


def _repaired_columns(state: State, make: Make) -> State:
    """Its model was fitted to standardised columns."""
    return {"standardize": True, **state}


def _encoder(state: State, make: Make) -> State:
    state = {"allow_unseen": False, **state}
    if "sources_" in state:  # the labels of a column that is left out were kept
        used = set(state["sources_"].tolist())
        state["levels_"] = {j: own for j, own in state["levels_"].items() if j in used}
    return state


def _repair_of_4(state: State, make: Make) -> State:
    added = dict(remaining_gain_=None, _rating=None, _schema=None) if "report_" in state else {}
    return {"terms": "clear", **added, **state}


def _repaired_columns_of_4(state: State, make: Make) -> State:
    """Its rules for new rows are not today's, so it keeps its own."""
    for name in ("hold_all", "hold_bent", "hold_unusual", "replaced", "held_positions_"):
        state.pop(name, None)
    if "base_" in state:
        rules = dict(limits=state.pop("_held", {}), support=state.pop("_support", None))
        state["_former"] = make("FormerRules", **rules)
    return {"limits": None, "negated": (), **state}


#: For each format, what takes the state of some kinds of object to the next one. Formats 1 to 3
#: have no number, and count as 3.
_UPGRADES: dict[int, dict[str, Callable[[State, Make], State]]] = {
    3: {
        "SpecificationReport": _specification_report,
        "DistributionReport": _distribution_report,
        "Region": _region,
        "SpecificationRepair": _repair,
        "RepairedColumns": _repaired_columns,
        "TableEncoder": _encoder,
    },
    4: {
        "SpecificationRepair": _repair_of_4,
        "RepairedColumns": _repaired_columns_of_4,
        "AppendedColumns": lambda state, make: {"limits": None, "names": None, **state},
        "ModelColumns": lambda state, make: {"index_only": False, **state},
    },
}


def upgraded(kinds: list[str], state: State, version: int, make: Make) -> State:
    """Today's state for an object that is of all these kinds, and was stored in this format."""
    for earlier, upgrades in _UPGRADES.items():
        upgrade = next((upgrades[kind] for kind in kinds if kind in upgrades), None)
        if earlier >= version and upgrade is not None:
            state = upgrade(dict(state), make)
    return state
