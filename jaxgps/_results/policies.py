"""The policies that `Fit.shift` is asked about, and what they do to a study's doses."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing, suggestion
from jaxgps._methods.flexible.policies import Policy

MOST_POLICIES = 1000  # in one call, each of which takes passes over the rows


class Rule(NamedTuple):
    """For one exposure. The limits apply last."""

    delta: float = 0.0
    factor: float = 1.0
    at_least: float = -np.inf
    at_most: float = np.inf

    def of(self, doses: np.ndarray) -> np.ndarray:
        return np.clip(doses * self.factor + self.delta, self.at_least, self.at_most)


class Plan(NamedTuple):
    """One policy, for any study of the same exposures."""

    rules: Mapping[str, Rule | Callable[..., Any]]  # for the exposures that it moves
    together: Callable[..., Any] | None = None  # or a function of all of them

    def on(self, study: Study) -> Policy:
        now = {v: study.values_of(v) for v in study.exposures}
        rules = {name: self.rules.get(name, Rule()) for name in now}
        if self.together is not None:
            after = _called(self.together, now)
        else:
            after = {
                name: v.of(now[name])
                if isinstance(v, Rule)
                else _called(v, {name: now[name]})[name]
                for name, v in rules.items()
            }
        plain = [v for v in rules.values() if isinstance(v, Rule) and v[2:] == Rule()[2:]]
        affine = len(plain) == len(rules) and self.together is None
        return Policy(
            study.as_doses(after),
            tuple((v.factor, v.delta) for v in plain) if affine else None,
        )


def _called(function: Callable[..., Any], doses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It gets copies, which it may change."""
    n, several = len(next(iter(doses.values()))), len(doses) > 1
    takes = f"an array of doses for each of {listing(doses)}" if several else "an array of doses"
    wanted = (
        f"It must take {takes}, and return {'as many' if several else 'one'}, of the same length"
    )
    try:
        found = function(*(each.copy() for each in doses.values()))
        parts = [np.asarray(each, float) for each in (found if several else [found])]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The policy failed: {error} {wanted}. In place of if, use np.where(t > 2, t - 1, t)."
        ) from error
    if len(parts) != len(doses) or any(each.shape != (n,) for each in parts):
        shapes = listing(each.shape for each in parts)
        raise InputError(
            f"The policy returned the shape {shapes} for {n:,} rows. {wanted}. For one dose for "
            "all, use predict()."
        )
    if count := int((~np.isfinite(parts)).any(0).sum()):
        raise InputError(
            f"The policy gives NaN or an infinite dose in {count:,} rows. Return a row's own dose "
            "where the policy does not apply."
        )
    return dict(zip(doses, parts, strict=True))


def _by_exposure(option: str, given: Any, exposures: tuple[str, ...]) -> dict[str | None, Any]:
    """None stands for every exposure."""
    if not isinstance(given, Mapping):
        return {None: given}
    if unknown := [name for name in given if name not in exposures] or [None] * (not given):
        raise InputError(
            f"In {option}, {unknown[0]!r} is no exposure. {suggestion(unknown[0], exposures)}"
        )
    return dict(given)


def _of_functions(given: Any, exposures: tuple[str, ...]) -> pd.Series:
    """A function, a list of them, or a dict with one for each exposure that moves."""
    each = list(given) if isinstance(given, list | tuple) else [given]
    plans, labels = [], list[Hashable]()
    for number, one in enumerate(each, 1):
        functions = _by_exposure("policy", one, exposures)
        if not all(map(callable, functions.values())):
            raise InputError(
                f"policy must be a function of the dose, not {one!r}. For a number use delta."
            )
        together = functions.pop(None, None)
        plans.append(Plan({str(k): v for k, v in functions.items()}, together))
        name = getattr(one, "__name__", "<lambda>")
        labels.append(number if name == "<lambda>" or name in labels else name)
    if not plans:
        raise InputError("policy is empty. Give a function of the dose.")
    return pd.Series(plans, pd.Index(labels, name="policy"))


def plans_of(exposures: tuple[str, ...], policy: Any = None, **options: Any) -> pd.Series:
    """By their labels. Several options, or lists for several exposures, make a grid."""
    options = {name: given for name, given in options.items() if given is not None}
    if bool(options) == (policy is not None) or {"delta", "factor"} <= set(options):
        raise InputError(
            "Give either delta, to add to every dose, or factor, to multiply it by; or limits, "
            "at_most or at_least; or a function of the dose, as policy."
        )
    if policy is not None:
        return _of_functions(policy, exposures)
    axes = {}
    for option, given in options.items():
        for name, each in _by_exposure(option, given, exposures).items():
            if (values := finite_numbers(each)) is None:
                raise InputError(f"{option} must be one or more finite numbers, not {each!r}.")
            if option == "factor" and values.min() <= 0:
                raise InputError("factor must be positive. For one dose for all, use predict().")
            axes[option, name] = values
    if (count := np.prod([float(len(each)) for each in axes.values()])) > MOST_POLICIES:
        raise InputError(
            f"Those lists make {count:,.0f} policies, and the most is {MOST_POLICIES:,}. To move "
            "every exposure by each amount in turn, give one list."
        )
    plans = []
    for chosen in itertools.product(*axes.values()):
        rules: dict[str, Rule] = {}
        for (option, name), value in zip(axes, chosen, strict=True):
            for each in exposures if name is None else [name]:
                rules[each] = rules.get(each, Rule())._replace(**{option: value})
        if any(rule.at_least > rule.at_most for rule in rules.values()):
            raise InputError("at_least lies above at_most. Give the lower limit as at_least.")
        plans.append(Plan(rules))
    titles = [
        k if v is None or len(exposures) == 1 else v if k == "delta" else f"{v} {k}"
        for k, v in axes
    ]
    index = pd.MultiIndex.from_product(axes.values(), names=titles)
    return pd.Series(plans, index if len(axes) > 1 else index.get_level_values(0))
