"""`jaxgps.load`, and the results that it gives."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, warn
from jaxgps._io.archive import damaged, packed, unpacked
from jaxgps._methods.method import Analysis
from jaxgps._results.about import About, Sketch
from jaxgps._results.fit import Fit, NotForThisFit
from jaxgps._results.grouped_fit import GroupedFit
from jaxgps._results.panel import Panel, When, measured, pooled_panel
from jaxgps._results.saving.curves import State, restore_curve
from jaxgps._results.shape import Test
from jaxgps._runtime.atomic import writable, write_whole


class _Saved(NamedTuple):
    state: State
    notes: tuple[str, ...]
    by: str | None = None
    fits: Any = None


class _WithoutRows(Fit):
    """What single and grouped results do alike, once loaded."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (self._record.state,)

    @property
    def _analyses(self) -> list[Analysis]:
        raise NotForThisFit(
            "That needs the rows, which a saved result does not hold. Ask the fit itself, where "
            "the data are."
        )

    def cov_params(self) -> pd.DataFrame:
        index = self._estimates().index
        return pd.DataFrame(self._record.state["covariance"].copy(), index, index)

    def _facts(self) -> dict[str, str]:
        return dict(self._record.state["facts"])

    def _test(self, hypothesis: str, time: float | None) -> Test:
        for each in self._record.state["tests"]:
            if (each["hypothesis"], each["time"]) == (hypothesis, time):
                if "error" in each:
                    raise InputError(each["error"])
                return Test(**each["test"])
        raise InputError(f"Time {time:g} was not saved. Save again with times=[{time:g}].")

    def save(self, path: str | os.PathLike[str], *, times: Any = None) -> Any:
        if times is not None:
            self.predict(next(iter(self._parts.values()))._sketch.median, times=times)  # or raise
        return write_whole(writable(path), packed(self._record.state))


class _SavedFit(_WithoutRows):
    __slots__ = ()

    @property
    def _about(self) -> About:
        about = About(**self._record.state["about"])
        return about._replace(levels=tuple(about.levels), unreadable=tuple(about.unreadable))

    @property
    def _sketch(self) -> Sketch:
        return Sketch(**self._record.state["sketch"])

    def _place(self, when: When | None) -> int:
        """Among the saved occasions, for one time."""
        saved = [
            each["when"] and When(tuple(each["when"][0]), each["when"][1])
            for each in self._record.state["curves"]
        ]
        if (
            wanted := when and when._replace(measure=when.measure if when.area else "risk")
        ) in saved:
            return saved.index(wanted)
        assert wanted is not None
        held = [each.times[0] for each in saved if each and each.area == wanted.area]
        raise InputError(
            f"Time {wanted.times[0]:g} was not saved for this measure; those that were are "
            f"{listing(held, 25) or 'none'}. Save again with times=[{wanted.times[0]:g}]."
        )

    def _rebuilt(self, when: When | None, states_at: Any) -> Panel:
        """`states_at` takes a saved occasion's place to categories × imputations."""
        state, about = self._record.state, self._about
        if when is None:
            states = dict(zip(about.levels or [None], states_at(0), strict=True))
        else:
            states = {
                time: states_at(self._place(when._replace(times=(time,))))[0] for time in when.times
            }
        parts = [
            {
                level: restore_curve(each, about.exposure, state["basis"], lambda: self.support)
                for level, each in zip(states, imputation, strict=True)
            }
            for imputation in zip(*states.values(), strict=True)
        ]
        return pooled_panel(
            [measured(each, when) if when else each for each in parts], self._complete_df
        )

    def _curves(self, when: When | None = None) -> Panel:
        def states_at(place: int) -> Any:
            saved = self._record.state["curves"][place]
            for note in saved["notes"]:
                warn(note)
            return saved["curves"]

        return self._rebuilt(when, states_at)

    def _estimates(self) -> pd.Series:
        return pd.Series(self._record.state["params"].copy(), self._record.state["terms"])

    def _degrees_of_freedom(self) -> Any:
        return self._record.state["freedom"]

    @property
    def _complete_df(self) -> float:
        return self._record.state["complete_df"]

    @property
    def nobs(self) -> int:
        return self._record.state["nobs"]

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._record.state["support"]
        return low, high

    @property
    def failed_replicates(self) -> int:
        return self._record.state["failed_replicates"]

    @property
    def replicates(self) -> pd.DataFrame | None:
        if (saved := self._record.state["replicates"]) is None:
            return None
        return pd.DataFrame(
            saved[1].copy(), pd.Index(saved[0], name="replicate"), self._record.state["terms"]
        )

    def _remarks(self) -> list[str]:
        return list(self._record.state["remarks"])

    def _kind(self, interval: str) -> str:
        return self._record.state["intervals"] if interval == "normal" else interval


class _SavedGroups(_WithoutRows, GroupedFit):
    __slots__ = ()

    def _by_unit(self, group: Any, when: When | None) -> Panel | None:
        if (shared := self._record.state["shared"]) is None:
            return None
        number = list(self.groups).index(group)
        return self._record.fits[group]._rebuilt(when, lambda place: shared[place][number])


def restored(state: State) -> Fit:
    """Pickles of a loaded result name this function."""
    notes = tuple(state["notes"])
    if "by" not in state:
        return _SavedFit(_Saved(state, notes))
    fits = dict(zip(state["labels"], map(restored, state["groups"]), strict=True))
    return _SavedGroups(_Saved(state, notes, state["by"], fits))


def load(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` wrote. Nothing in the file is run, not even its formulas.

    The result has the fit's summary, predictions, contrasts, slopes, tests and curve plots. What
    needs the rows, such as diagnostics, raises an error that says so.
    """
    state = unpacked(path)
    try:
        fit = restored(state)
        for part in fit._parts.values():
            part._curve.means(np.array([[part._sketch.median]]))
        fit.to_frame(), fit._facts(), fit._remarks()
    except Exception as error:
        raise damaged(path) from error
    return fit
