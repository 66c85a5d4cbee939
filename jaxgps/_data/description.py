"""A study's formulas and options in words, for summaries and messages."""

from typing import Any

from jaxgps._data.dialect import has_dot
from jaxgps._data.formulas import Terms
from jaxgps._data.replicates import replicate_names
from jaxgps._data.roles import WithModifier

_MAY_LIST_NAMES = ("cluster", "design_strata", "allow")


def _in_words(option: str, value: Any) -> str:
    if option == "replicate_weights" and (names := replicate_names(value)):
        return f"{names[0]} to {names[-1]}"
    if isinstance(value, str):
        return value
    is_names = option in _MAY_LIST_NAMES and isinstance(value, list | tuple) and len(value) < 10
    return ", ".join(map(str, value)) if is_names else "given values"


def description(
    outcome: str,
    exposure: str,
    sides: dict[str, Terms],
    options: dict[str, Any],
    without_a_group: int,
) -> dict[str, str]:
    """`Study.described`."""
    found = {"outcome": outcome, "exposure": exposure}
    if isinstance(sides["covariates"], WithModifier):
        found["added"] = sides["covariates"].variables[-1]
    if has_dot(exposure) or "added" in found:
        found["exposure"] = f"{sides['exposure'].text} ~ {sides['covariates'].text}"
    if without_a_group:
        found["without a group"] = f"{without_a_group:,}"
    return found | {option: _in_words(option, value) for option, value in options.items()}
