"""Reading a time to an event, and choosing round times at which to show it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgps._data.dates import in_days
from jaxgps._data.design import one_column
from jaxgps._data.formulas import Surv, Terms, is_lookup
from jaxgps._data.outcome import lacking
from jaxgps._data.usable_rows import only
from jaxgps._errors import InputError, listing, warn

# Judgements: the fewest incomplete rows that tell anything, and a share or a gap between two
# shares that would move a risk visibly.
_FEW_GAPS, _UNEVEN_GAPS = 3, 0.1
# Gaps are refused if chance makes them so uneven less often than this. In a large sample a smaller
# gap matters too, if it moves the share with the event by this many standard errors.
_CHANCE, _VISIBLE_SHIFT = 0.001, 2


_A_YEAR = 365.0  # by which dates are moved, to see that a duration does not change


class FollowUp(NamedTuple):
    """Each row's time to an event. A rank counts the distinct times of exit up to a time."""

    time: np.ndarray  # of exit
    event: np.ndarray  # 1 if it was by the event, and 0 if by censoring
    rank: np.ndarray
    entry: np.ndarray | None = None  # the time, where entry is delayed
    entry_rank: np.ndarray | None = None
    cause: np.ndarray | None = None  # under competing risks, from 1; 0 if it was by censoring
    copies: np.ndarray | None = None  # of the row, which are ties to Efron's method

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.time)) if self.entry is None else self.entry

    def nobody_outlives(self, time: float) -> bool:
        """Whether the last to be followed had all had the event by then."""
        last = self.time.max()
        return bool(time >= last and self.event[self.time == last].all())

    @property
    def event_times(self) -> np.ndarray:
        return np.sort(self.time[self.event > 0])


def ranked(time: np.ndarray, event: np.ndarray, entry: np.ndarray | None = None) -> FollowUp:
    times, rank = np.unique(time, return_inverse=True)
    earlier = None if entry is None else np.searchsorted(times, entry, "right").astype(np.int32)
    return FollowUp(time, event, (rank + 1).astype(np.int32), entry, earlier)


def _says_no_event(code: object) -> bool:
    return bool(re.match(r"0$|cens|alive|no|lost", str(code), re.IGNORECASE))


def _events(side: Surv, part: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    try:
        values = pd.Series(one_column(part, columns, yes_no=True))
    except InputError:
        values = columns[part.variables[0]]
        if not is_lookup(part.factors[0]) or values.dtype.kind == "f":
            raise
    if not values.isin([0, 1]).all():
        codes = sorted(values.unique().tolist(), key=lambda code: (isinstance(code, str), code))
        codes = [int(code) if isinstance(code, float) and code % 1 == 0 else code for code in codes]
        times = ", ".join(each.text for each in (*side.parts[2:], side.parts[0]))
        none = next(filter(_says_no_event, codes), codes[0])
        several = f" For competing risks, name the value that means none, as in censored={none!r}."
        raise InputError(
            f"The event must be yes or no (1 or 0), but {part.text!r} has the values "
            f"{listing(codes)}. Say which is the event, as in Surv({times}, {part.text} == "
            f"{codes[-1]!r})." + several * (len(codes) > 2)
        )
    if not values.any():
        raise InputError(
            f"There are no events: {part.text!r} is 0 in every row used. Check which value marks "
            "the event."
        )
    return values.to_numpy(float)


def _refuse_if_swapped(side: Surv, columns: dict[str, pd.Series]) -> None:
    def values(part: Terms) -> set[float]:
        try:
            return set(np.unique(one_column(part, columns, yes_no=True))[:3])
        except InputError:
            return set()

    time, event, *entry = side.parts
    for other in (time, *entry) if len(values(event)) > 2 else ():
        if values(other) == {0, 1}:
            times = [part.text for part in (*entry, time, event) if part != other]
            raise InputError(
                f"In {side.text}, {other.text!r} and {event.text!r} are the wrong way round: the "
                f"event comes last. Write Surv({', '.join(times)}, {other.text})."
            )


def with_days(side: Surv, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The times' columns of dates and durations, as days. A time may not be a date itself."""
    time, event, *entry = side.parts
    dates, spans = in_days(
        {name: columns[name] for part in (time, *entry) for name in part.variables}
    )
    for part in (time, *entry) if dates else ():
        own = {name: (columns | dates | spans)[name] for name in part.variables}
        if not (whole := ~lacking(part, own)).any():
            continue
        own = {name: only(values, whole) for name, values in own.items()}
        later = {name: values + _A_YEAR * (name in dates) for name, values in own.items()}
        if not np.allclose(one_column(part, own), one_column(part, later), 0, 1e-6):
            start = entry[0].text if entry and part is time else "entered"
            raise InputError(
                f"In {side.text}, {part.text!r} is a date, where a duration is needed. Subtract "
                f"the date when follow-up began, as in Surv({time.text} - {start}, {event.text})."
            )
    return dates | spans


def read_follow_up(side: Surv, columns: dict[str, pd.Series]) -> FollowUp:
    _refuse_if_swapped(side, columns)
    of_time, of_event, *of_entry = side.parts
    time, *entry = times = [one_column(part, columns) for part in (of_time, *of_entry)]
    for part, values in zip((of_time, *of_entry), times, strict=True):
        if count := int((values < 0).sum()):
            raise InputError(
                f"The time {part.text!r} is negative in {count:,} rows. Correct them, or mark "
                "them missing."
            )
    if entry and (count := int((entry[0] >= time).sum())):
        raise InputError(
            f"In {count:,} rows the exit {of_time.text!r} is not after the entry "
            f"{of_entry[0].text!r}. The order is Surv(entry, time, event). Correct those rows, or "
            "leave them out with subset=."
        )
    delayed = [each for each in entry if each.any()]
    return ranked(time, _events(side, of_event, columns), *delayed)


def _favours_one_side(sizes: np.ndarray, lost: np.ndarray) -> bool:
    """Whether losing these rows, without and with the event, plainly changes the share with it."""
    if not sizes.all() or not (kept := sizes - lost).any():
        return False
    shares, with_event = lost / sizes, sizes[1] / sizes.sum()
    from scipy import stats  # which is slow to import, and seldom needed

    # Fisher's exact test, since a rare event leaves few rows on one side.
    if stats.fisher_exact(np.array([lost, kept], int)).pvalue > _CHANCE:
        return False
    shift = abs(kept[1] / kept.sum() - with_event)
    error = np.sqrt(with_event * (1 - with_event) / kept.sum())
    return bool(np.ptp(shares) > _UNEVEN_GAPS or shift > _VISIBLE_SHIFT * error)


def check_gaps(side: Surv, columns: dict[str, pd.Series], dropping: bool) -> None:
    """Incomplete rows are left out, which must not favour those with or without the event.

    If the user asked for `dropping` by name, uneven gaps get a warning in place of a refusal.
    """
    if not (incomplete := lacking(side, columns)).any():
        return
    time, event = (part.text for part in side.parts[:2])
    known = ~lacking(side.parts[1], columns)
    try:
        some = {name: only(columns[name], known) for name in side.variables}
        had = _events(side, side.parts[1], some) > 0
    except InputError:
        return  # reading the rows in use will say why
    sizes, lost = (np.bincount(had, w, 2) for w in (None, incomplete[known]))
    shares, cure = (
        lost / np.maximum(sizes, 1),
        "for those without the event, when they were last seen",
    )
    if sizes[0] == lost[0] >= _FEW_GAPS and shares[1] < 0.5:
        raise InputError(
            f"None of the {sizes[0]:,} rows without the event has a complete {time!r}, so only "
            f"those with it would be left, and the risks far too high. Fill in the time: {cure}."
        )
    if not sizes[0] and (~known).sum() >= max(_FEW_GAPS, _UNEVEN_GAPS * len(known)):
        raise InputError(
            f"{event!r} is missing in {(~known).sum():,} rows, and marks an event in all the "
            "others, "
            "so the risks would be far too high. If a blank means no event, fill it in with 0, and "
            f"give as the time, {cure}. If not, leave those rows out with subset=."
        )
    if not _favours_one_side(sizes, lost):
        return
    message = (
        f"Follow-up is incomplete in {shares[0]:.0%} of the rows without the event, and "
        f"{shares[1]:.0%} of those with it, so leaving them out biases the risks. Fill in the "
        f"times: {cure if shares[0] > shares[1] else 'for those with the event, when it came'}. "
        "Leave out any who were never followed with subset=."
    )
    if not dropping:
        raise InputError(f"{message} To drop the incomplete rows anyway, pass missing='drop'.")
    warn(message)


def usual_horizon(follow_up: FollowUp) -> float:
    """A round time by which many have had the event, and many are still followed."""
    latest = min(np.quantile(follow_up.time, 0.75), np.quantile(follow_up.event_times, 0.9))
    earliest = np.quantile(follow_up.event_times, 0.25, method="higher")
    if latest <= earliest:
        return float(earliest)
    unit = 10 ** np.floor(np.log10(latest))
    rounded = (float(f"{np.floor(latest / step) * step:.6g}") for step in (unit, unit / 10))
    return next((each for each in rounded if each >= max(0.8 * latest, earliest)), float(latest))


def round_times(follow_up: FollowUp) -> tuple[float, ...]:
    """The start, and up to twenty after the tenth event while enough rows are still followed."""
    events = follow_up.event_times
    first = events[min(9, len(events) - 1)]
    last = max(
        np.quantile(follow_up.time, 1 - min(max(0.05, 20 / len(follow_up.time)), 0.5)), first
    )
    start = follow_up.start.min()
    unit = 10 ** np.floor(np.log10(max(last - start, 1e-300) / 20))
    step = next(each for each in unit * np.array([1, 2, 5, 10]) if last - start <= 20 * each)
    times = (
        float(f"{each * step:.6g}") for each in range(int(first // step), int(last // step) + 2)
    )
    return (float(start), *([each for each in times if first <= each <= last] or [float(last)]))
