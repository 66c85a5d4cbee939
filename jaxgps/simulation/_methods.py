"""Reading `run`'s `methods`: built-in labels, perhaps with options, and users' own functions."""

from collections.abc import Mapping
from typing import Any

from jaxgps._api.options import STUDY_OPTIONS, check_options, share_out, split_label, those_given
from jaxgps._errors import InputError, listing, one_of, suggestion
from jaxgps._methods.estimation import Choices
from jaxgps._methods.options import OPTIONS
from jaxgps._outcomes.glm.families import FAMILIES
from jaxgps.simulation._own import OwnEstimator, own_estimator
from jaxgps.simulation._scenarios import Source

_REPLICATES = 200  # of a bootstrap in each data set
_OF_A_METHOD = ("variance", "replicates", "family", "link")  # beside the methods' own options


def named_methods(methods: Any) -> list[tuple[str | None, Any]]:
    """Each with its name, if it was given one."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        if any(callable(each) or isinstance(each, Mapping) for each in listed):
            raise InputError(
                "A function, or a method with options, needs a name: methods={'mine': ...}."
            )
        return [(None, label) for label in listed]
    if odd := [name for name in methods if not isinstance(name, str)]:
        raise InputError(
            f"The keys of methods fill the column 'method', so must be text; got {listing(odd)}."
        )
    return list(methods.items())


def _label_and_options(name: str | None, entry: Any) -> tuple[Any, dict[str, Any]]:
    if not isinstance(entry, Mapping):
        return entry, {}
    own = those_given(**entry)
    if not isinstance(label := own.pop("method", None), str):
        raise InputError(
            f"methods[{name!r}] must name its method, as in {{'method': 'weighted', 'trim': 0.99}}."
        )
    known = [*_OF_A_METHOD, *(k for k, option in OPTIONS.items() if not option.names)]
    for option in own.keys() - set(known):
        raise InputError(f"methods[{name!r}] has no option {option!r}. {suggestion(option, known)}")
    if "variance" in own and "/" in label:
        raise InputError(f"methods[{name!r}] names its variance twice. Leave one out.")
    one_of("family", own.get("family", "gaussian"), FAMILIES)
    return label + (f"/{own.pop('variance')}" if "variance" in own else ""), own


def choices_for(
    source: Source, methods: list[tuple[str | None, Any]], shared: dict[str, Any]
) -> list[Choices | OwnEstimator]:
    """A `shared` option goes to the built-in methods that take it and do not set it."""
    drawn: dict[str, Any] = {name: True for name in STUDY_OPTIONS if name in source.shapes}
    found: dict[int, Choices | OwnEstimator] = {
        j: own_estimator(str(name), entry, source)
        for j, (name, entry) in enumerate(methods)
        if callable(entry)
    }
    built_in = {j: _label_and_options(*each) for j, each in enumerate(methods) if j not in found}
    pairs = [split_label(label, shared | own | drawn) for label, own in built_in.values()]
    if found and not pairs:
        for option in shared:
            raise InputError(
                f"{option} applies to built-in methods, and none is chosen. Leave it out."
            )
        return list(found.values())
    for j, (method, variance), share in zip(built_in, pairs, share_out(shared, pairs), strict=True):
        default = {"replicates": _REPLICATES} if variance == "bootstrap" else {}
        found[j] = chosen = check_options(
            method, variance, default | share | built_in[j][1] | drawn
        )
        chosen.method.require_rows(source.shapes["t"][0], len(source.truth))
    return [found[j] for j in range(len(methods))]
