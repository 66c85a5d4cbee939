"""The flags that read something off a fit."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from jaxgps._api.options import those_given
from jaxgps._errors import InputError
from jaxgps._results.fit import Fit
from jaxgps._results.several_fits import GroupedFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHIFTS = {"shift": "delta", "shift_factor": "factor", "at_most": "at_most", "at_least": "at_least"}
_TABLES = ("predict", "test", "minimum", "maximum", *_SHIFTS, "unmeasured", "table", "baseline")
_SENSITIVITY = (
    "estimate",
    "robustness_value",
    "robustness_value_interval",
    "e_value",
    "e_value_interval",
)
# Each of these means nothing without one of the flags beside it.
_NEEDS = {
    "reference": ("predict", "table", "plot", "report"),
    "scale": ("reference", "between", "unmeasured", *_SHIFTS, "table", "plot", "report"),
    "times": (*_TABLES, "plot", "report", "save"),
    "measure": ("predict", "table", *_SHIFTS, "plot", "report"),
    "between": ("predict",),
    "plot_kind": ("plot",),
    "overwrite": ("save", "report"),
    "at": ("minimum", "maximum", "plot"),
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check(arguments: Namespace) -> None:
    """Before the fit, which may take long."""
    if isinstance(arguments.reference, dict):
        if any(len(each) > 1 for each in arguments.reference.values()):
            raise InputError("--reference takes one value for each variable.")
        arguments.reference = {name: values[0] for name, values in arguments.reference.items()}
    given = {
        name for name, value in vars(arguments).items() if value is not None and value is not False
    }
    if "table" in given:  # which takes its doses
        given -= {"predict"}
    if "diagnostics" in given and arguments.format != "text":
        raise InputError("--diagnostics is printed as text. Leave out --format.")
    if (
        arguments.format == "csv"
        and len(several := [name for name in _TABLES if name in given]) > 1
    ):
        raise InputError(
            f"CSV holds one table, and {' and '.join(map(_flag, several))} ask for more. Use "
            "--format json."
        )
    for name, needed in _NEEDS.items():
        if name in given and not given.intersection(needed):
            raise InputError(f"{_flag(name)} needs {' or '.join(map(_flag, needed))}.")


def _at_doses(fit: Fit, arguments: Namespace, when: dict[str, Any]) -> pd.DataFrame:
    doses, against = arguments.predict, {"reference": arguments.reference, "scale": arguments.scale}
    if arguments.between:
        if fit._record.by is None:
            raise InputError("--between needs subgroups. Fit with --by.")
        groups = fit._record.parts
        labels = {
            text: label for label in groups for text in (str(label), str(label).removesuffix(".0"))
        }
        first, second = (labels.get(each, each) for each in arguments.between)
        table = cast(GroupedFit, fit).between(first, second, doses, **against, **when)
    elif arguments.reference is not None:
        table = fit.contrast(doses, arguments.reference, scale=arguments.scale, **when)
    else:
        table = fit.predict(doses, **when)
    # The exposure's own name could be that of another column.
    names, outer = list(table.index.names), fit._record.by is not None and not arguments.between
    names[outer] = names[outer] if isinstance(doses, dict) and len(doses) > 1 else "dose"
    return table.rename_axis(names)


def _unmeasured(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    outcome, rows = fit._record.about.outcome, []
    for group, part in fit._parts.items():
        for category in outcome.categories:
            for time in arguments.times or [None]:
                options = {"scale": arguments.scale, "times": time, "category": category}
                found = part.unmeasured(*arguments.unmeasured, **options, alpha=arguments.alpha)
                labels = those_given(group=group, contrast=found.contrast)
                rows.append(labels | {name: getattr(found, name) for name in _SENSITIVITY})
    return pd.DataFrame(rows)


def tables(fit: Fit, arguments: Namespace) -> dict[str, pd.DataFrame]:
    wish, found = vars(arguments).get, dict[str, pd.DataFrame]()
    timed = {"times": arguments.times, "alpha": arguments.alpha}
    when = timed | {"measure": arguments.measure}
    if arguments.table:
        against = {"reference": arguments.reference, "scale": arguments.scale}
        found["table"] = fit.table(arguments.predict, **against, **when)
    elif arguments.predict:
        found["results"] = _at_doses(fit, arguments, when)
    if wish("baseline"):
        found["baseline"] = fit.baseline()
    for name in filter(wish, ("minimum", "maximum")):
        table = getattr(fit, name)(at=arguments.at, **timed)
        found[name] = table.rename_axis(
            [
                "extreme" if each in fit._record.about.exposures else each
                for each in table.index.names
            ]
        )
    # A scale beside a contrast is the contrast's.
    contrasted = any(wish(name) is not None for name in ("reference", "between", "unmeasured"))
    scale = None if contrasted else arguments.scale
    for flag in filter(wish, _SHIFTS):
        title = {"shift_factor": "shift by a factor"}.get(flag, flag.replace("_", " "))
        found[title] = fit.shift(scale=scale, **when | {_SHIFTS[flag]: vars(arguments)[flag]})
    found = {name: table.reset_index(allow_duplicates=True) for name, table in found.items()}
    if arguments.test:
        times = fit._record.about.outcome.times_for_ratios(arguments.times) or [None]
        found["tests"] = pd.DataFrame(
            those_given(time=time, **vars(fit.test(name, times=time)))
            for name in arguments.test
            for time in times
        )
    if wish("unmeasured"):
        found["unmeasured"] = _unmeasured(fit, arguments)
    return found


def plot(fit: Fit, arguments: Namespace) -> Axes:
    kind = arguments.plot_kind or "curve"
    view = "scale", "times", "measure"
    names = {
        "curve": ("reference", "at", "alpha", *view),
        "contour": ("reference", *view),
        "survival": ("alpha",),
        "shift": ("alpha", *view),
    }
    options = {name: vars(arguments)[name] for name in names.get(kind, ())}
    if kind == "shift":
        options |= {option: vars(arguments).get(flag) for flag, option in _SHIFTS.items()}
    return fit.plot(kind, **options | ({"doses": arguments.predict} if kind == "survival" else {}))
