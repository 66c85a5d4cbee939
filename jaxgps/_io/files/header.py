"""Finding the header row, and in it the columns that an analysis uses."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jaxgps._data.dialect import has_dot
from jaxgps._data.formulas import (
    category_column,
    is_lookup,
    parse_expression,
    parse_formula,
    parse_listed,
    quote_columns,
    variables_of,
)
from jaxgps._data.imputations import INCOMPLETE, NUMBERING
from jaxgps._data.stacked import may_number_imputations
from jaxgps._data.subset import condition_of
from jaxgps._errors import InputError, listing, suggestion

# "labels" may hold anything; a "covariate" is a bare name, so its cells decide what it is.
Role = Literal["labels", "covariate", "other"]
Row = Sequence[object]  # cells, which in a sheet may be numbers or dates


def tidy(cell: object) -> str:
    """Text without stray or invisible spaces, and with accents in one form."""
    visible = re.sub("[\ufeff\u200b\u200e\u200f\u2060\xad]", "", str(cell))
    return " ".join(unicodedata.normalize("NFC", visible).split())


@dataclass(frozen=True)
class Request:
    """Everything in a call that names columns."""

    outcome: str  # the formula
    exposure: str  # the formula, or a column's name
    terms: list[str]  # options that list a formula's terms
    columns: list[str]  # options that name a column of numbers
    clusters: list[str]  # options that name a column of labels
    offset: str = ""  # an expression
    subset: str = ""  # a condition

    def spelling(self, cell: object) -> str | None:
        """How the call writes this header cell, if it mentions it at all."""
        name = tidy(cell)
        if not any(character.isalpha() for character in name):
            return None
        formulas = [self.outcome, self.exposure, self.offset, self.subset, *self.terms]
        text = "\n".join([*formulas, *self.columns, *self.clusters])
        found = re.search(rf"(?<!\w){re.escape(name)}(?![\w(])", text, re.IGNORECASE)
        return found[0] if found else None

    def mentions(self, row: Row) -> int:
        return len({self.spelling(cell) for cell in row} - {None})

    def _roles(self, header: list[str]) -> dict[str, Role]:
        names = [name for name in map(self.spelling, header) if name]
        if any(map(has_dot, [self.exposure, *self.terms])):
            names = [self.spelling(cell) or cell for cell in header if cell]
        exposure = f"`{self.exposure}` ~ 1" if self.exposure in names else self.exposure
        sides = [*parse_formula(self.outcome, "outcome", "y ~ t", names)]
        sides += parse_formula(exposure, "exposure", "t ~ age + sex", names, names)
        sides += [parse_listed(text, "an option", names, names) for text in self.terms]
        if self.offset:
            sides.insert(0, parse_expression(quote_columns(self.offset, names), "offset"))
        curve, exposures = sides[1 + bool(self.offset) :][:2]
        modifiers = set(curve.variables) - set(exposures.variables)  # which may be categories
        roles: dict[str, Role] = dict.fromkeys(self.clusters, "labels")
        first_covariates = 3 + bool(self.offset)  # after the outcome, the curve and the exposure
        for position, side in reversed(list(enumerate(sides))):
            for factor in side.factors:
                for name in variables_of(factor):
                    if name == category_column(factor):
                        roles.setdefault(name, "labels")
                    elif roles.get(name) != "other":
                        bare = is_lookup(factor) and position >= first_covariates
                        bare |= position == first_covariates - 2 and name in modifiers
                        roles[name] = "covariate" if bare else "other"
        in_subset = variables_of(condition_of(self.subset, names)) if self.subset else []
        numbering = [name for name in header if name in (*NUMBERING, INCOMPLETE)]
        others: dict[str, Role] = dict.fromkeys([*in_subset, *numbering], "other")
        roles = others | roles | dict.fromkeys(self.columns, "other")
        folded = [name.casefold() for name in (*header, *roles)]
        suspects = [
            k for k in filter(may_number_imputations, header) if folded.count(k.casefold()) == 1
        ]
        return roles | dict.fromkeys(suspects, "labels")

    def locate(self, row: Row, hint: str = "") -> dict[str, tuple[int, Role]]:
        """Each wanted column's position and role. Letter case matters only to break a tie."""
        header, found = [tidy(cell) for cell in row], {}
        for name, role in self._roles(header).items():
            places = [j for j, cell in enumerate(header) if cell == tidy(name)] or [
                j for j, cell in enumerate(header) if cell.casefold() == tidy(name).casefold()
            ]
            if not places:
                known = filter(None, header)
                raise InputError(
                    f"The file has no column {name!r}. {suggestion(name, known)}{hint}"
                )
            if len(places) > 1:
                raise InputError(
                    f"{name!r} could be any of the columns {listing(j + 1 for j in places)}. "
                    "Rename all but one of them."
                )
            found[name] = (places[0], role)
        return found


def header_position(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    """The first of the rows that names the most wanted columns, and how many it names."""
    scores = [(request.mentions(row), sum(bool(tidy(cell)) for cell in row)) for row in rows]
    best = max(scores, default=(0, 0))
    if best[0] == 0:
        return scores.index(best) if scores else 0, 0
    return [score[0] for score in scores].index(best[0]), best[0]
