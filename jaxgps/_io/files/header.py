"""Finding the header row, and in it the columns that an analysis uses."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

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
from jaxgps._data.subset import condition_of
from jaxgps._errors import InputError, listing, suggestion

# "labels" may hold anything; a "covariate" is a bare name, so its cells decide what it is.
Role = Literal["labels", "covariate", "other"]


def tidy(cell: Any) -> str:
    """Text without stray or invisible spaces, and with accents in one form."""
    return " ".join(
        unicodedata.normalize(
            "NFC", re.sub("[\ufeff\u200b\u200e\u200f\u2060\xad]", "", str(cell))
        ).split()
    )


@dataclass(frozen=True)
class Request:
    """Everything in a call that names columns."""

    outcome: str
    exposure: str
    terms: list[str]
    columns: list[str]
    clusters: list[str]
    offset: str = ""
    subset: str = ""

    def spelling(self, cell: Any) -> str | None:
        """How the call writes this header cell, if it mentions it at all."""
        name = tidy(cell)
        if not any(character.isalpha() for character in name):
            return None
        text = "\n".join(
            [
                self.outcome,
                self.exposure,
                self.offset,
                self.subset,
                *self.terms,
                *self.columns,
                *self.clusters,
            ]
        )
        found = re.search(rf"(?<!\w){re.escape(name)}(?![\w(])", text, re.IGNORECASE)
        return found[0] if found else None

    def mentions(self, row: Sequence[Any]) -> int:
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
        roles: dict[str, Role] = dict.fromkeys(self.clusters, "labels")
        for position, side in reversed(list(enumerate(sides))):
            for factor in side.factors:
                for name in variables_of(factor):
                    if name == category_column(factor):
                        roles.setdefault(name, "labels")
                    elif roles.get(name) != "other":
                        roles[name] = (
                            "covariate"
                            if is_lookup(factor) and position > 2 + bool(self.offset)
                            else "other"
                        )
        in_subset = variables_of(condition_of(self.subset, names)) if self.subset else []
        numbering = [name for name in header if name in (*NUMBERING, INCOMPLETE)]
        others: dict[str, Role] = dict.fromkeys([*in_subset, *numbering], "other")
        return others | roles | dict.fromkeys(self.columns, "other")

    def locate(self, row: Sequence[Any], hint: str = "") -> dict[str, tuple[int, Role]]:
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


def header_position(rows: Sequence[Sequence[Any]], request: Request) -> tuple[int, int]:
    """The first of the rows that names the most wanted columns, and how many it names."""
    scores = [(request.mentions(row), sum(bool(tidy(cell)) for cell in row)) for row in rows]
    best = max(scores, default=(0, 0))
    if best[0] == 0:
        return scores.index(best) if scores else 0, 0
    return [score[0] for score in scores].index(best[0]), best[0]
