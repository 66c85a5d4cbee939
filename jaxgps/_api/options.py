"""Checking a fit's options against its method. One that does not apply is an error."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxgps._errors import InputError, listing, one_of, suggestion, whole_number
from jaxgps._inference.bootstrap import BOOTSTRAPS, FULL_BOOTSTRAP, REPLICATE, Resamples
from jaxgps._inference.sampling import FROM_LIKELIHOOD
from jaxgps._methods.estimation import Choices
from jaxgps._methods.options import OPTIONS
from jaxgps._methods.registry import METHODS
from jaxgps._nuisance.densities import DENSITIES
from jaxgps._outcomes.registry import outcome_of

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_REPLICATES = 1_000_000
MOST_SEED = 2**63 - 1
STUDY_OPTIONS = (
    "cluster",
    "sample_weights",
    "frequency_weights",
    "offset",
    "design_strata",
    "single_cluster",
    "replicate_weights",
    "replicate_scale",
    "subset",
    "dropout",
    "by",
    "id",
    "allow",
)
OUTCOME_OPTIONS = ("family", "link", "ties", "censored")
BOOTSTRAP_OPTIONS = ("replicates", "seed", "batch_size", "precision")
_OF_ANY_BOOTSTRAP = ("replicates", "seed")  # the others are for batches on a device
_UNEQUAL_ROWS = ("cluster", "sample_weights", "design_strata", "replicate_weights", "dropout")
_INDEPENDENT_ROWS_ONLY = FROM_LIKELIHOOD | {"pooled_linearized"}


class _UnknownOption(InputError, TypeError):
    """Also a TypeError, as Python's own error for an unknown keyword is."""


def those_given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def require_known(
    options: Mapping[str, Any], function: Callable[..., Any], data: bool = True
) -> None:
    """Refuse keywords that are no method's options, or without `data` that name columns."""
    known = [name for name, option in OPTIONS.items() if data or not option.names]
    for name in options:
        if name not in known:
            names = [*inspect.signature(function).parameters, *known]
            raise _UnknownOption(
                f"{function.__name__} has no option {name!r}. {suggestion(name, names)}"
            )


def showing_options(data: bool = True) -> Callable[[Function], Function]:
    """List the methods' options in the signature of a function that takes them as `**options`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        shown = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name, option in OPTIONS.items()
            if (data or not option.names) and name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*own, *shown, rest])  # type: ignore[attr-defined]
        return function

    return decorate


def _needed_variance(option: str) -> str | None:
    if option in BOOTSTRAP_OPTIONS:
        return "bootstrap"
    return OPTIONS[option].variance if option in OPTIONS else None


def _takes(method: str, option: str) -> bool:
    return option not in OPTIONS or option in METHODS[method].option_names()


def applies(option: str, method: str, variance: str) -> bool:
    if variance == FULL_BOOTSTRAP and option in _OF_ANY_BOOTSTRAP:
        return True
    return _takes(method, option) and _needed_variance(option) in (None, variance)


def _making_rows_unequal(method: str, given: Mapping[str, Any]) -> list[str]:
    found = [name for name in _UNEQUAL_ROWS if name in given]
    density = given.get("density") if _takes(method, "density") else None
    two_part = isinstance(density, str) and density in DENSITIES and DENSITIES[density].two_part
    return found + ["a two-part density"] * two_part


def usable_variances(method: str, given: Mapping[str, Any]) -> list[str]:
    variances = METHODS[one_of("method", method, METHODS)].variances
    barred = _INDEPENDENT_ROWS_ONLY if _making_rows_unequal(method, given) else frozenset()
    barred |= frozenset() if outcome_of(given).model.has_likelihood else FROM_LIKELIHOOD
    if "replicate_weights" in given:
        return [REPLICATE, *(name for name in variances if name not in {*barred, *BOOTSTRAPS})]
    return [name for name in variances if name not in barred]


def choose_variance(method: str, variance: str | None, given: Mapping[str, Any]) -> str:
    usable = usable_variances(method, given)
    if variance is None:
        return usable[0]
    if variance in usable:
        return variance
    if variance == REPLICATE or ("replicate_weights" in given and variance in BOOTSTRAPS):
        raise InputError(
            f"variance={REPLICATE!r} goes with replicate_weights, and a bootstrap does not. Leave "
            "variance out."
        )
    if variance not in METHODS[method].variances:
        raise InputError(
            f"variance={variance!r} does not apply to method={method!r}. "
            f"Choose from {listing(usable)}."
        )
    if not _making_rows_unequal(method, given):
        raise InputError(
            f"variance={variance!r} needs a full likelihood, which this outcome's model "
            f"({outcome_of(given).model.name}) does not assume. Choose from {listing(usable)}."
        )
    raise InputError(
        f"variance={variance!r} assumes independent, equally weighted rows, so it cannot be "
        f"used with {' or '.join(_making_rows_unequal(method, given))}. Choose "
        f"from {listing(usable)}."
    )


def split_label(label: Any, given: Mapping[str, Any]) -> tuple[str, str]:
    """Read "method/variance", or "method" for its default variance."""
    if not isinstance(label, str):
        raise InputError(f"Name a method as text, such as 'weighted/linearized'; got {label!r}.")
    method, _, variance = label.partition("/")
    return method, choose_variance(method, variance or None, given)


def share_out(given: Mapping[str, Any], pairs: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """Give each method and variance the options that apply to it. Every option must find one."""
    if not pairs:
        raise InputError("methods is empty. Name at least one, such as 'weighted/linearized'.")
    for option in given:
        if not any(applies(option, *pair) for pair in pairs):
            raise InputError(f"{option} applies to none of the chosen methods. Leave it out.")
    return [{name: given[name] for name in given if applies(name, *pair)} for pair in pairs]


def _refuse(option: str, method: str, variance: str) -> InputError:
    if _takes(method, option):
        return InputError(
            f"{option} does not apply to variance={variance!r}. Leave it out, or use "
            f"variance={_needed_variance(option)!r}."
        )
    return InputError(
        f"{option} does not apply to method={method!r}. Leave it out, or use a method that takes "
        f"it: {listing(name for name in METHODS if _takes(name, option))}."
    )


def check_resamples(given: Mapping[str, Any], variance: str = "bootstrap") -> Resamples:
    size, usual = given.get("batch_size"), BOOTSTRAPS.get(variance, BOOTSTRAPS["bootstrap"])
    return Resamples(
        whole_number("replicates", given.get("replicates", usual), 2, MOST_REPLICATES),
        whole_number("seed", given.get("seed", 0), 0, MOST_SEED),
        None if size is None else whole_number("batch_size", size, 1, 2**16),
        one_of("precision", given.get("precision", "float64"), ("float64", "float32")),
        given.get("progress"),
    )


def check_options(method: str, variance: str | None, given: Mapping[str, Any]) -> Choices:
    variance = choose_variance(method, variance, given)
    for option in given:
        if not applies(option, method, variance):
            raise _refuse(option, method, variance)
    if "single_cluster" in given and "design_strata" not in given:
        raise InputError("single_cluster applies to a survey's design_strata. Leave it out.")
    if "replicate_scale" in given and "replicate_weights" not in given:
        raise InputError("replicate_scale applies to replicate_weights. Leave it out.")
    for name in {"cluster", "design_strata"} & given.keys() if "replicate_weights" in given else ():
        raise InputError(
            f"Replicate weights stand for the whole design, {name} too. Leave one out."
        )
    own = {name: OPTIONS[name] for name in given if name in OPTIONS}
    for name, each in own.items():
        if each.replaces in own:
            raise InputError(f"{each.replaces} does not apply when {name} is given. Leave one out.")
    chosen = METHODS[method](**{name: each.check(given[name]) for name, each in own.items()})
    return Choices(chosen, outcome_of(given), variance, check_resamples(given, variance))
