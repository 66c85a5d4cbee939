"""R's spellings in a formula, rewritten as Python's."""

import re
from collections.abc import Hashable, Sequence

from jaxgps._errors import InputError

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_DOT = r"(?<![\w.)\]`'\"])\.(?![\w.])"
# What follows a ^ that is Python's "exclusive or", between two conditions.
_CONDITION = r"\s*(?:~|\([^()]*[<>=]|[\w.`]+\.(?:is|not)\w*\()"
_SPELLINGS = {
    rf"(?<=\))\s*\^(?={_CONDITION})": " ^",
    r"\^": "**",
    r"(?<![\w.])(?:(?:as\.)?factor|ordered)(?=\s*\()": "C",
    r"(?<![\w.])as\.numeric(?=\s*\()": "I",
    r"(?<![\w.])is\.na(?=\s*\()": "isna",
    r"(?<![\w.])Boundary\.knots(?=\s*=)": "boundary_knots",
    r"(?<==)\s*TRUE(?=\s*[,)])": "True",
    r"(?<==)\s*FALSE(?=\s*[,)])": "False",
}
# Only beside cut(), since elsewhere Inf, T and F may well be columns.
_WITH_CUT = {
    r"(?<![\w.])Inf(?=\s*[],)])(?<!cut\(Inf)": "np.inf",
    r"(?<![\w.])include\.lowest(?=\s*=)": "include_lowest",
    r"(?<![\w.])dig\.lab(?=\s*=)": "dig_lab",
    r"(?<=[\w\s]=)\s*T(?=\s*[,)])": "True",
    r"(?<=[\w\s]=)\s*F(?=\s*[,)])": "False",
}


def calls(function: str, text: str) -> bool:
    """`function` is a pattern for its name."""
    return re.search(rf"(?<![\w.]){function}\s*\(", re.sub(QUOTED, "name", text)) is not None


def as_python(text: str) -> str:
    """On the text itself, since Python would parse t^2 + 1 as t^(2 + 1)."""
    if calls(r"as\.(?:numeric|integer)\s*\(\s*cut", text):
        raise InputError("For the bands' numbers, write cut(..., labels=False) by itself.")
    spellings = _SPELLINGS | _WITH_CUT if calls("cut", text) else _SPELLINGS
    pattern = "|".join([*(f"({each})" for each in spellings), QUOTED])
    written = list(spellings.values())
    return re.sub(pattern, lambda m: written[m.lastindex - 1] if m.lastindex else m[0], text)


def as_term(name: Hashable) -> str:
    """A column's name as a formula must have it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def has_dot(text: str) -> bool:
    return re.search(_DOT, re.sub(QUOTED, "name", text)) is not None


def expand_dot(text: str, others: Sequence[Hashable] | None, role: str) -> str:
    """Write out the columns that a lone full stop stands for."""
    if not has_dot(text):
        return text
    if others is None:
        raise InputError(
            f"In {role}, '.' cannot stand for other columns. Name the exposure, as in 'y ~ t'."
        )
    names = [name for name in others if isinstance(name, str) and "`" not in name]
    if not names or len(names) < len(others):
        raise InputError(
            f"In {role}, '.' needs other columns to stand for, each named in plain text. List the "
            "covariates instead."
        )
    terms = " + ".join(map(as_term, names))
    if text.strip() == ".":
        return f" {terms}"
    return re.sub(f"({_DOT})|{QUOTED}", lambda m: f"({terms})" if m[1] else m[0], text)
