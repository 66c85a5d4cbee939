"""Migration from format 1 of saved files, which 0.2.0 wrote.

It listed a result's curves by occasion (a time and a measure, or none), category and imputation.
"""

from collections.abc import Iterator

import numpy as np

from jaxgps._io import pickle_2
from jaxgps._io.state import State, mapping, record, sequence
from jaxgps._runtime.blocks import Tree


def _target(when: Tree, level: int | None) -> State:
    time, area = (None, False) if when is None else (when[0][0], when[1] == "restricted_mean")
    return record("Target", level=level, time=time, area=area)


def _curve(old: State, group: State) -> State:
    basis = record(
        "TableBasis", exposure=group["about"]["exposure"], pieces=record("Pieces", **group["basis"])
    )
    terms = record(
        "DoseTerms",
        basis=basis,
        whitening=record("Whitening", **old["whitening"]),
        observed=record(
            "Observed", **dict(zip(("low", "high", "sd"), old["observed"], strict=True))
        ),
        limits=sequence(old["limits"]),
    )
    common = {"terms": terms, "link": record("Link", name=old["family"])}
    common |= {key: old[key] for key in ("shift", "resampled", "root")}
    if "model" not in old:
        return record(
            "TableCurve",
            **common,
            **{key: old[key] for key in ("edges", "known", "value", "mixing")},
        )
    own = {key: old[key] for key in ("level", "beta", "draws")}
    return record("CoefficientCurve", **common, **own, model=pickle_2.model(*old["model"]))


def _curves(group: State, shared: list[Tree] | None) -> Iterator[tuple[State, State]]:
    """`shared` has the group's curves on each occasion, rooted in the units that groups share."""
    for place, occasion in enumerate(group["curves"]):
        for j, each in enumerate(occasion["curves"]):
            by_unit = shared and [_curve(one, group) for one in shared[place][j]]
            own = [_curve(one, group) for one in each]
            target = _target(occasion["when"], j if group["about"]["levels"] else None)
            yield target, record("SavedCurves", own=own, notes=occasion["notes"], by_unit=by_unit)


def _about(old: State) -> State:
    about = {"quick_tests": True} | old["about"]
    family = "multinomial" if about["levels"] else old["curves"][0]["curves"][0][0]["family"]
    family = "Cox" if about["hazard_ratios"] else family
    return record(
        "About",
        outcome=pickle_2.outcome(family, about["outcome"], about["levels"], about["horizon"]),
        unreadable=sequence(about["unreadable"]),
        **{key: about[key] for key in ("exposure", "method", "variance", "curved", "quick_tests")},
    )


def _common(old: State) -> State:
    tests = (
        (
            sequence([each["hypothesis"], record("Target", time=each["time"])]),
            each.get("error") or record("Test", **each["test"]),
        )
        for each in old["tests"]
    )
    return {
        "covariance": old["covariance"],
        "notes": sequence(old["notes"]),
        "tests": mapping(tests),
    }


def _group(old: State, shared: list[Tree] | None = None) -> State:
    numbers, draws = old["replicates"] or (None, None)
    kept = ("complete_df", "terms", "params", "nobs", "failed_replicates", "remarks", "intervals")
    return record(
        "Saved",
        about=_about(old),
        sketch=record("Sketch", **old["sketch"]),
        term_df=np.broadcast_to(old["freedom"], len(old["params"])),
        support=sequence(old["support"]),
        facts=dict(old["facts"]),
        draws=None if draws is None else [draws],
        replicate_numbers=numbers,
        saved_curves=mapping(_curves(old, shared)),
        **_common(old),
        **{key: old[key] for key in kept},
    )


def upgraded(old: State) -> State:
    if "by" not in old:
        return _group(old)
    groups = (
        _group(group, old["shared"] and [occasion[j] for occasion in old["shared"]])
        for j, group in enumerate(old["groups"])
    )
    parts = mapping(zip(old["labels"], groups, strict=True))
    return record(
        "SavedSubgroups",
        by=old["by"],
        parts=parts,
        linkings=(),
        facts=dict(old["facts"]),
        **_common(old),
    )
