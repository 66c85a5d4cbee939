"""Follow-up that is split into several rows a person, as in the counting-process layout."""

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.formulas import Surv
from jaxgps._data.outcome import lacking
from jaxgps._data.table import is_missing
from jaxgps._data.usable_rows import only
from jaxgps._errors import InputError, listing
from jaxgps._outcomes.outcome import OneRowEach
from jaxgps._outcomes.survival.follow_up import read_follow_up

_JOINED = 1e-7  # of the longest time: the gap that single precision may leave between two rows


class Merged(Surv):
    """A left side whose time and event are those of each person's last row."""


def _refuse(person: pd.Series, wrong: np.ndarray, fault: str, cure: str) -> None:
    if wrong.any():
        who = person[wrong].unique().tolist()
        raise InputError(f"For {person.name} {listing(who, 3)}, {fault}. {cure}")


def merge(
    side: Surv, columns: dict[str, pd.Series], person: pd.Series, fixed: dict[str, pd.Series]
) -> OneRowEach:
    """`fixed` has what may not change over a person's rows, by what it is called."""
    if len(side.parts) < 3:
        raise InputError(
            "id= joins a person's rows end to end, so it needs Surv(start, stop, event). With one "
            "row a person, leave id out; for rows that only belong together, use cluster=."
        )
    whole = ~lacking(side, columns) & ~is_missing(person)
    start, stop, event = np.full((3, len(person)), np.nan)
    read = read_follow_up(side, {name: only(columns[name], whole) for name in side.variables})
    start[whole], stop[whole], event[whole] = read.start, read.time, read.event
    number = pd.factorize(person)[0]
    number = np.where(number < 0, -1 - np.arange(len(number)), number)
    order = np.lexsort([start, number])
    earlier, later, same = order[:-1], order[1:], np.diff(number[order]) == 0
    # Someone with an incomplete row has no outcome, and is left out or counts as a dropout.
    lost = np.isin(number, number[~whole])
    follows, who = same & ~lost[later], person.iloc[later]
    gap = (start[later] - stop[earlier]) / np.nanmax(stop)
    _refuse(who, follows & (gap < -_JOINED), "rows overlap in time", "Remove the copies.")
    cure = "Drop the rows after the first gap, which censors them there."
    _refuse(who, follows & (gap > _JOINED), "the rows leave a gap in time", cure)
    cure = "Only a first event can be analysed: drop the rows after it."
    _refuse(who, follows & (event[earlier] > 0), "rows go on after an event", cure)
    for role, values in fixed.items():
        known = pd.Series(values.array).groupby(number).transform("nunique").to_numpy()
        _refuse(
            person,
            known > 1,
            f"the {role} {values.name!r} changes between rows",
            "Confounding over time needs methods that jaxgps does not have, such as a marginal "
            f"structural model. For the effect of the first {role}, give it to all of a person's "
            "rows.",
        )
    firsts, lasts = order[np.r_[True, ~same]], order[np.r_[~same, True]]
    names, ends = [f"{part.text} (last row)" for part in side.parts[:2]], {}
    for name, values in zip(names, (stop, event), strict=True):
        ends[name] = pd.Series(np.full(len(person), np.nan), name=name)
        ends[name].iloc[firsts] = np.where(lost[firsts], np.nan, values[lasts])
    terms = (Term([Factor(name, eval_method="lookup")]) for name in names)
    kept = np.isin(np.arange(len(person)), firsts)
    return OneRowEach(kept, Merged(side.text, (*terms, side.terms[2])), columns | ends)
