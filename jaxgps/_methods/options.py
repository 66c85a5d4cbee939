"""The options that methods can take. The command line reads this before JAX is imported."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from jaxgps._errors import InputError, number_between, whole_number

MOST_STRATA = 10_000


@dataclass(frozen=True)
class Option:
    """One meaning for a name, whichever methods take it.

    Attributes:
        help: For the command line.
        check: Turns what the user gave into what the method's record holds, or raises.
        flag: Reads the flag's text. `bool` makes a pair of flags, and None none.
        names: What it names in the data, if anything. The record then holds only that it was given.
        variance: The only variance to which it applies, if there is one.
        replaces: An option that has no use beside it.
        label: What a summary calls the data that it names.
    """

    help: str
    check: Callable[[Any], Any] = lambda value: True
    flag: Callable[[str], Any] | None = str
    metavar: str | None = None
    names: Literal["weights", "score", "terms"] | None = None
    variance: str | None = None
    replaces: str | None = None
    label: str = ""


def _density(choice: Any) -> Any:
    from jaxgps._nuisance.density_option import check_density

    return check_density(choice)


def _strata(value: Any) -> int | None:
    if isinstance(value, list | tuple) or bool(getattr(value, "shape", None)):
        raise InputError(
            "strata counts the strata of the propensity score, so it must be 'auto' or a whole "
            "number. A survey's strata go in design_strata."
        )
    if not isinstance(value, str):
        return whole_number("strata", value, 1, MOST_STRATA)
    if value != "auto":
        raise InputError(
            f"strata must be 'auto' or a whole number, not {value!r}: it counts the strata of the "
            f"propensity score. For a survey's strata, use design_strata={value!r}."
        )
    return None


def _moments(value: Any) -> int | str:
    if isinstance(value, str) and value == "curve":
        return value
    return whole_number("moments (unless 'curve')", value, 1, 4)


def _learners(given: Any) -> tuple[Any, Any]:
    """One for the outcome and one for the exposure. None keeps the built-in model."""
    pair = given
    if isinstance(given, Mapping) and set(given) <= {"outcome", "exposure"}:
        pair = given.get("outcome"), given.get("exposure")
    elif hasattr(given, "fit"):
        pair = given, None if hasattr(given, "predict_proba") else given
    if (
        not isinstance(pair, tuple | list)
        or len(pair) != 2
        or any(isinstance(each, type) for each in pair)
        or not all(
            each is None or (hasattr(each, "fit") and hasattr(each, "get_params")) for each in pair
        )
    ):
        raise InputError(
            "learners must be scikit-learn estimators, as in {'outcome': RandomForestRegressor(), "
            f"'exposure': RidgeCV()}}, or one for both; got {given!r}."
        )
    # Copies, since a result asks them again after the user may have changed them.
    return copy.deepcopy(pair[0]), copy.deepcopy(pair[1])


def word_or_number(text: str) -> int | str:
    return int(text) if text.lstrip("+-").isdigit() else text


OPTIONS = {
    "density": Option(
        "of the exposure: normal (default), lognormal, gamma, t or two_part", _density
    ),
    "strata": Option(
        "'auto' (default) or a number; the paper uses 10", _strata, word_or_number, "L"
    ),
    "bandwidth": Option(
        "a multiple of the smoothing in the stratified variance",
        lambda value: number_between("bandwidth", value, 0, 20),
        float,
        variance="linearized",
    ),
    "trim": Option(
        "cap the weights at this quantile, such as 0.99",
        lambda value: number_between("trim (a quantile, such as 0.99)", value, 0.5, 1),
        float,
        "Q",
    ),
    "moments": Option(
        "powers of the exposure to balance, or 'curve' for the curve's terms",
        _moments,
        word_or_number,
    ),
    "leverage_correction": Option(
        "of the linearized variance (default: for balanced, and with clusters)",
        bool,
        bool,
        variance="linearized",
    ),
    "learners": Option("scikit-learn estimators, for the flexible method", _learners, None),
    "outcome_covariates": Option(
        "of the doubly robust outcome model",
        metavar="TERMS",
        names="terms",
        label="Outcome covariates",
    ),
    "modifiers": Option(
        "that the curve interacts with in that model",
        metavar="TERMS",
        names="terms",
        label="Effect modifiers",
    ),
    "weights": Option(
        "inverse GPS weights computed elsewhere (not survey weights)",
        metavar="COLUMN",
        names="weights",
        replaces="density",
        label="Weights",
    ),
    "score": Option(
        "a predicted dose computed elsewhere, to stratify on",
        metavar="COLUMN",
        names="score",
        replaces="density",
        label="Score",
    ),
}
