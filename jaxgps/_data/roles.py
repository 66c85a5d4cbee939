"""Which columns play which part in an analysis, and that none plays two."""

from collections.abc import Hashable
from typing import Any

from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import (
    Terms,
    is_lookup,
    is_smooth,
    parse_expression,
    parse_formula,
    parse_listed,
    quote_columns,
)
from jaxgps._data.imputations import BOOKKEEPING
from jaxgps._data.table import Table
from jaxgps._errors import InputError, listing

_CALLED = {"dropout": "terms of dropout"}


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
    taken = [*taken, *(name for side in sides.values() for name in side.variables)]
    free = [name for name in table.names if name not in (*taken, *BOOKKEEPING)]
    sides["exposure"], sides["covariates"] = parse_formula(
        exposure, "exposure", "t ~ age + sex", table.names, free
    )
    for option, text in terms.items():
        if not isinstance(text, str):
            raise InputError(f"{option} must be terms such as 'age + C(region)', not {text!r}.")
        others = [*sides["exposure"].variables, *free] if option == "dropout" else free
        sides[option] = parse_listed(text, option, table.names, others)
    for side in sides.values():
        for variable in side.variables:
            if variable not in table.names:
                table.column(variable)  # raises, and suggests the nearest name

    if not is_lookup(sides["exposure"].factors[0]):
        raise InputError(
            f"The exposure formula's left side must be a column, not {sides['exposure'].text!r}. "
            "Add the transformed column to the data, or for a logarithm use density='lognormal'."
        )
    name = sides["exposure"].variables[0]
    if others := [variable for variable in sides["curve"].variables if variable != name]:
        raise InputError(
            f"The outcome formula's right side may hold only functions of the exposure {name!r}, "
            f"but has {listing(others)}. Confounders belong in the exposure formula. For a curve "
            f"in each group use by={others[0]!r}; to let the effect vary with a covariate, "
            f"method='doubly_robust' with modifiers={as_term(others[0])!r}."
        )
    if name in sides["outcome"].variables:
        raise InputError(f"{name!r} is both the outcome and the exposure. Name two columns.")
    responses = sides["outcome"].responses
    for role in ("covariates", *terms):
        if any(map(is_smooth, sides[role].factors)):
            raise InputError(
                f"s() is for the exposure, and is among the {_CALLED.get(role, role)}. List them "
                "plainly: method='flexible' finds their shapes. For other methods write cr(age, "
                "df=4)."
            )
        for variable in sides[role].variables:
            if (variable == name and role != "dropout") or variable in responses:
                what = "exposure" if variable == name else "outcome"
                raise InputError(
                    f"The {what} {variable!r} is among the {_CALLED.get(role, role)}. Remove it "
                    "there."
                )
    return sides
