"""Which columns play which part in an analysis, and that none plays two."""

from collections.abc import Hashable
from typing import Any

from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import (
    Terms,
    category_column,
    is_lookup,
    is_smooth,
    parse_expression,
    parse_formula,
    parse_listed,
    parse_terms,
    quote_columns,
)
from jaxgps._data.imputations import BOOKKEEPING
from jaxgps._data.table import Table
from jaxgps._errors import InputError, listing

MOST_EXPOSURES = 20
_CALLED = {"dropout": "terms of dropout"}


def _exposures(sides: dict[str, Terms]) -> list[str]:
    names = [factor.expr for factor in sides["exposure"].factors]
    if len(names) > MOST_EXPOSURES or len(set(names)) < len(names):
        raise InputError(
            f"The exposure formula's left side takes up to {MOST_EXPOSURES} columns, each once; "
            f"got {listing(names)}. Name fewer."
        )
    if len(names) > 1 and (idle := [v for v in names if v not in sides["curve"].variables]):
        raise InputError(
            f"The outcome formula lacks the exposure {idle[0]!r}. Give it a term, as in "
            f"s({as_term(idle[0])}), or move it to the confounders. For the effect of a sum, make "
            "that a column."
        )
    return names


def _modifier(sides: dict[str, Terms], exposures: list[str]) -> str | None:
    """The covariate with which the curve varies, if there is one."""
    name, curve = exposures[0], sides["curve"]
    if not (others := [variable for variable in curve.variables if variable not in exposures]):
        return None
    together = {name, others[0]}
    interacts = any(together <= set(Terms("", (term,)).variables) for term in curve.terms)
    if len(others) == len(exposures) == 1 and interacts:
        return others[0]
    varying = f"write s({as_term(name)}, {as_term(others[0])}), which takes one covariate"
    raise InputError(
        f"The outcome formula's right side may hold only functions of the exposure "
        f"{listing(exposures)}, but has {listing(others)}. Confounders belong in the exposure "
        f"formula. For a curve in each group use by={others[0]!r}"
        + (f"; to let the effect vary with a covariate, {varying}." if len(exposures) == 1 else ".")
    )


def _bare(covariates: Terms) -> list[str]:
    """The columns that have a term to themselves."""
    each = (Terms("", (term,)).variables for term in covariates.terms)
    return [variables[0] for variables in each if len(variables) == 1]


class WithModifier(Terms):
    """Confounders, the last of which the user named only in the outcome formula."""


def _with_modifier(covariates: Terms, curve: Terms, modifier: str) -> Terms:
    term = as_term(modifier)
    term = f"C({term})" if modifier in map(category_column, curve.factors) else term
    text = f"{covariates.text} + {term}" if covariates.terms else term
    return WithModifier(text, (*covariates.terms, *parse_terms(term, "exposure").terms))


def read_formulas(
    table: Table,
    outcome: Any,
    exposure: Any,
    offset: Any,
    terms: dict[str, Any],
    taken: list[Hashable],
) -> dict[str, Terms]:
    """`terms` holds the options that list covariates, and `taken` the columns that others name."""
    if isinstance(exposure, str) and exposure in table.names:
        exposure = f"`{exposure}` ~ 1"
    sides = {}
    sides["outcome"], sides["curve"] = parse_formula(outcome, "outcome", "y ~ t", table.names)
    if isinstance(offset, str) and offset not in table.names:
        sides["offset"] = parse_expression(quote_columns(offset, table.names), "offset")
    # A second variable of the curve is a confounder too.
    used = (name for role, side in sides.items() if role != "curve" for name in side.variables)
    taken = [*taken, *used]
    free = [name for name in table.names if name not in (*taken, *BOOKKEEPING)]
    sides["exposure"], sides["covariates"] = parse_formula(
        exposure, "exposure", "t ~ age + sex", table.names, free
    )
    for option, text in terms.items():
        if not isinstance(text, str):
            raise InputError(f"{option} must be terms such as 'age + C(region)', not {text!r}.")
        others = [name for name in free if name not in sides["exposure"].variables]
        others = [*sides["exposure"].variables, *others] if option == "dropout" else others
        sides[option] = parse_listed(text, option, table.names, others)
    for side in sides.values():
        for variable in side.variables:
            if variable not in table.names:
                table.column(variable)  # raises, and suggests the nearest name

    if not all(map(is_lookup, sides["exposure"].factors)):
        raise InputError(
            f"The exposure formula's left side must be a column, not {sides['exposure'].text!r}. "
            "Add the transformed column to the data, or for a logarithm use density='lognormal'."
        )
    exposures = _exposures(sides)
    if (modifier := _modifier(sides, exposures)) and modifier not in _bare(sides["covariates"]):
        sides["covariates"] = _with_modifier(sides["covariates"], sides["curve"], modifier)
    for name in sides["curve"].variables + exposures:
        if name in (sides["outcome"].responses if name == modifier else sides["outcome"].variables):
            part = "a modifier" if name == modifier else "the exposure"
            raise InputError(f"{name!r} is both the outcome and {part}. Name two columns.")
    responses = sides["outcome"].responses
    for role in ("covariates", *terms):
        if any(map(is_smooth, sides[role].factors)):
            raise InputError(
                f"s() is for the exposure, and is among the {_CALLED.get(role, role)}. List them "
                "plainly: method='flexible' finds their shapes. For other methods write cr(age, "
                "df=4)."
            )
        for variable in sides[role].variables:
            if (variable in exposures and role != "dropout") or variable in responses:
                what = "exposure" if variable in exposures else "outcome"
                raise InputError(
                    f"The {what} {variable!r} is among the {_CALLED.get(role, role)}. Remove it "
                    "there."
                )
    return sides
