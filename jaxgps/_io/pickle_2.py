"""Migration from pickle format 2, which 0.2.0 wrote: one flat dict a fit, with padded rows."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxgps._io.state import State, mapping, record, sequence
from jaxgps._runtime.blocks import Tree

_ESTIMATORS_RECORDS = {  # by method: `rows.own`, and `sample.shared`
    "weighted": ("WeightColumns", None),
    "stratified": ("ScoreColumns", "StrataPlan"),
    "adjusted": (None, "Grid"),
    "doubly_robust": ("OutcomeColumns", "Grid"),
    "flexible": ("SurfaceColumns", "SurfaceConstants"),
}
_RENAMED = {
    "surface_pull": "surface_score",
    "correction_pull": "correction_score",
    "curve_slope": "curve_mu_eta",
}
_CATEGORIES = {
    "multinomial": "Multinomial",
    "ordinal": "ProportionalOdds",
    "a curve for each category": "OneAgainstTheRest",
}
# What format 1 did not have.
_DEFAULTS: State = {"df": math.inf, "levels": (), "horizon": None, "variables": (), "full": None}


def _record(name: str | None, fields: State | None) -> State | None:
    if name is None or fields is None:
        return None
    return record(name, **{_RENAMED.get(key, key): each for key, each in fields.items()})


def model(name: str, count: int = 0) -> State:
    """An outcome's, by the name that 0.2.0 gave it, and the count of any categories."""
    if name in _CATEGORIES:
        return record(_CATEGORIES[name], count=count)
    return (
        record("Cox", efron="Efron" in name)
        if name.startswith("Cox")
        else record("Link", name=name)
    )


def outcome(family: str, name: str, levels: Sequence[Hashable], horizon: float | None) -> State:
    common = {"model": model(family, len(levels)), "name": name}
    if levels:
        kind = "SeparateCurves" if _CATEGORIES[family] == "OneAgainstTheRest" else "Categorical"
        return record(kind, **common, ordered=family == "ordinal", levels=sequence(levels))
    if horizon is None:
        return record("Number", **common)
    return record(
        "ProportionalHazards" if family.startswith("Cox") else "RiskByTime",
        **common,
        horizon=horizon,
    )


def method(old: State) -> State:
    options = dict(old["options"])
    if "density" in options:
        options["density"] = record("Likelihood", given=options["density"])
    return record("Method", name=old["method"], options=options)


def _unpadded(arrays: Tree, c: np.ndarray) -> Tree:
    n = np.count_nonzero(c)
    return jax.tree.map(lambda values: values[:n] if np.ndim(values) else values, arrays)


def _study(old: State) -> State:
    rows, full, sampling, c = _unpadded(
        [old[key] for key in ("rows", "full", "sampling", "c")], old["c"]
    )
    kind = outcome(old["family"], old["outcome"], old["levels"], old["horizon"])
    kind["left_side_for_smoothing"] = old["described"].get("since_entry")
    response, original = full if old["levels"] else _record("FollowUp", full), None
    if kind["record"] == "SeparateCurves":
        # Only its yes or no summary shows whether it had an order.
        had = slice(None) if rows.get("followed") is None else rows["followed"] > 0
        kind["ordered"] = bool((np.diff(rows["y"][had][np.argsort(full[had])]) >= 0).all())
    if kind["record"] == "RiskByTime":
        original = response
    elif response is not None:
        rows["y"] = response
    kept = ("baselines", "outcome_shift", "described", "dropped", "df", "variables", "basis")
    return record(
        "Study",
        rows=_record("Rows", rows),
        c=c,
        sampling=_record("Sampling", sampling),
        outcome=kind,
        index=_record("Index", old["index"]),
        original=original,
        **{key: _record("Whitening", old[key]) for key in ("covariates", "curve")},
        **{key: old[key] for key in kept},
    )


def _analysis(old: State) -> State:
    old = _DEFAULTS | old
    own, shared = _ESTIMATORS_RECORDS.get(old["method"], (None, None))
    return record(
        "Analysis",
        method=method(old),
        study=_study(old),
        own=_record(own, _unpadded(old["own"], old["c"])),
        shared=_record(shared, old["shared"]),
        influence=_unpadded(old["influence"], old["c"]),
        adjustment=_record("Adjustment", old["adjustment"]),
        bootstrap=_record("Bootstrap", old["bootstrap"]),
        **{key: old[key] for key in ("variance", "theta", "covariance", "details", "notes")},
    )


def _linking(old: State | None) -> State | None:
    if old is None:
        return None
    sampling, c = _unpadded((old["sampling"], old["c"]), old["c"])
    return record("Linking", **old | {"sampling": _record("Sampling", sampling), "c": c})


def upgraded(old: State) -> State:
    if "by" in old:  # whose groups have been unpickled already
        parts = {label: fit._record for label, fit in old["fits"].items()}
        described = next(iter(parts.values())).analyses[0].study.described
        return record(
            "Subgroups",
            by=old["by"],
            parts=mapping(parts.items()),
            notes=old["notes"],
            linkings=sequence(map(_linking, old["linkings"])),
            without_a_group=described.get("without a group", ""),
        )
    pooled = {"imputations": old["labels"], "source": old["source"]} if "analyses" in old else {}
    analyses = sequence(map(_analysis, old.get("analyses", [old])))
    return record("Fitted", analyses=analyses, notes=old["notes"], **pooled)
