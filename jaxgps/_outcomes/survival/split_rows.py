"""Noticing that several rows hold one person's follow-up, where no `id=` says so.

There are two signs. Like rows join end to end; or, where the formula has no start, like rows never
share more than one event. The rules are our own, and their thresholds are judgements.
"""

import enum
import re

import numpy as np
import pandas as pd
from scipy import special

from jaxgps._data.allowed import SPLIT_ROWS
from jaxgps._data.design import one_column
from jaxgps._data.formulas import Surv, Terms, parse_expression
from jaxgps._errors import InputError, warn

_FEWEST_JOINS = 3  # that are taken for a sign of split follow-up
_LEAST_SCORE = 4.5  # how far the joins must exceed chance for a refusal, in standard deviations
_LEAST_SHARE, _NEARLY_ALL = 0.02, 0.98  # of the rows that start late
# Joins over those by chance. People of one birth year enter and leave at like ages, which can
# multiply their joins by a few.
_LEAST_RATIO = 10
_EXPECTED_REPEATS = 20  # sets of like rows that would have two events, if they were separate people


class Evidence(enum.IntEnum):
    """How plainly the rows are split."""

    NONE = 0
    DOUBTFUL = 1
    PLAIN = 2


def _joins(start: np.ndarray, stop: np.ndarray, key: np.ndarray, censored: np.ndarray) -> int:
    """How many rows can be paired with a censored one of their key that stops as they start."""
    starts = pd.DataFrame({"key": key, "time": start}).value_counts()
    stops = pd.DataFrame({"key": key, "time": stop})[censored].value_counts()
    return int(np.minimum(*starts.align(stops, "inner")).sum())


def _spans(side: Surv) -> list[Terms] | None:
    """The start and the stop, also where the time is written as their difference."""
    time, _, *entry = side.parts
    if entry:
        return [entry[0], time]
    difference = re.fullmatch(r"(\w+|`[^`]+`)\s*-\s*(\w+|`[^`]+`)", time.text)
    if difference is None or len(time.variables) != 2:
        return None
    return [parse_expression(difference[j], "outcome") for j in (2, 1)]


def _evidence_of_joins(joins: int, by_chance: int, late: int) -> Evidence:
    """`late` counts the rows that start after the earliest, which alone can join another."""
    if joins < _FEWEST_JOINS or joins < min(2 * by_chance + _FEWEST_JOINS, _NEARLY_ALL * late):
        return Evidence.NONE
    noise = np.sqrt(1 + by_chance * (1 - by_chance / late))
    plain = joins - by_chance >= max(_LEAST_SCORE * noise, _LEAST_SHARE * late)
    plain &= joins >= min(_LEAST_RATIO * by_chance, _NEARLY_ALL * late)
    return Evidence.PLAIN if plain else Evidence.DOUBTFUL


def joined_end_to_end(
    side: Surv, columns: dict[str, pd.Series], event: np.ndarray, keys: list[np.ndarray]
) -> Evidence:
    """Whether rows that share any of the `keys` join end to end, far more often than by chance."""
    if (spans := _spans(side)) is None:
        return Evidence.NONE
    if any(columns[name].dtype.kind not in "iuf" for part in spans for name in part.variables):
        return Evidence.NONE
    start, stop = (one_column(part, columns) for part in spans)
    late, censored = int((start > start.min()).sum()), event == 0
    if np.isin(start[start > start.min()], stop[censored]).sum() < _FEWEST_JOINS:
        return Evidence.NONE
    # A row of no length would join itself.
    censored &= stop > start
    return max(
        _evidence_of_joins(
            _joins(start, stop, key, censored),
            _joins(start, stop, np.random.default_rng(0).permutation(key), censored),
            late,
        )
        for key in keys
    )


def one_event_a_set(event: np.ndarray, key: np.ndarray) -> Evidence:
    """Whether no two rows of one `key` both have an event, though by chance many would."""
    sets = pd.factorize(key)[0]
    sizes, events = np.bincount(sets), np.bincount(sets, event > 0)
    if events.max() > 1 or not (several := sizes > 1).any():
        return Evidence.NONE
    rate = events[several].sum() / sizes[several].sum()
    expected = special.bdtrc(1, sizes[several], rate).sum()
    return Evidence.PLAIN if expected >= _EXPECTED_REPEATS else Evidence.NONE


def refuse_split_rows(evidence: Evidence) -> None:
    """Evidence that chance could have given gets only a warning."""
    message = (
        f"{'Many' if evidence is Evidence.PLAIN else 'Some'} rows seem to continue a like row, as "
        "if they split one person's follow-up. Taken for separate people, they give wrong risks. "
        "Name the person in id=, with Surv(start, stop, event); cluster= does not merge them. If "
        f"each row is a separate person, pass allow={SPLIT_ROWS!r}."
    )
    if evidence is Evidence.PLAIN:
        raise InputError(message)
    warn(message)
