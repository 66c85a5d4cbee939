"""One data set as the methods take it."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.rows import FollowUp
from jaxgps._inference.sampling import Sampling
from jaxgps._numerics.irls import project
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes.families import BINOMIAL, GAUSSIAN

_HEAP = 0.05  # of the rows


@dataclass(frozen=True)
class Study:
    """Arrays are NumPy's, with real rows before the padding. `rows.t` is in the user's units."""

    rows: Any  # a `Rows`
    given: dict[str, np.ndarray]  # a column or a whitened design for each `Named`
    sampling: Sampling
    c: np.ndarray
    index: pd.Index
    covariates: Whitening
    baselines: tuple[tuple[str, tuple[str, ...]], ...]
    curve: Whitening
    basis: CurveBasis
    outcome_shift: float
    outcome: str
    described: dict[str, str]  # the formulas and the columns that options name, for summaries
    dropped: dict[str, int]  # rows left out, by reason
    df: float = math.inf  # of the sampling design
    family: Any = GAUSSIAN  # an `Outcome`
    levels: tuple[Any, ...] = ()  # the outcome's categories, if it has any
    horizon: float | None = None  # for a time to an event: when its risks are summarized
    variables: tuple[str, ...] = ()  # the columns from which the covariates come
    # Only while a fit is being made: which of the data's rows these are, and each one's subgroup.
    kept: Any = None
    groups: Any = None

    @property
    def n(self) -> int:
        return len(self.index)

    @property
    def exposure(self) -> str:
        return self.basis.exposure

    @property
    def dose(self) -> np.ndarray:
        return self.rows.t[: self.n]

    @property
    def with_outcome(self) -> np.ndarray | slice:
        """An index of the rows that have one."""
        followed = self.rows.followed
        return slice(None) if followed is None else np.flatnonzero(followed[: self.n])

    @property
    def outcomes(self) -> int:
        return len(self.dose[self.with_outcome])

    @property
    def follow_up(self) -> Any:
        """The `FollowUp` of the rows that have one; None for any other outcome."""
        if not isinstance(self.rows.full, FollowUp):
            return None
        return jax.tree.map(lambda values: values[: self.n][self.with_outcome], self.rows.full)

    def having(self, family: Any, **columns: Any) -> "Study":
        """With another outcome, given for the rows that have one."""
        rows = {}
        for name, values in columns.items():
            rows[name] = np.full(len(self.c), values.mean())
            rows[name][: self.n][self.with_outcome] = values
        return dataclasses.replace(self, family=family, rows=self.rows._replace(**rows))

    @functools.cached_property
    def chance_of_outcome(self) -> np.ndarray:
        """Near enough to the compiled stage's, for what must be chosen before that runs."""
        f, followed = self.rows.f[: self.n], self.rows.followed[: self.n]
        fitted = project(BINOMIAL, f.T, followed, self.c[: self.n], flat=True)
        return BINOMIAL.mean(f @ fitted.coefficients, np)

    def learning_weights(self, rows: slice | np.ndarray) -> np.ndarray:
        """Those of sampling and dropout together, averaging one over these rows."""
        c = self.c[: self.n][rows]
        c = c if self.rows.followed is None else c / self.chance_of_outcome[rows]
        return c / c.mean()

    @functools.cached_property
    def heap_at_zero(self) -> bool:
        """Whether no dose is the least there is, and far more common than any other."""
        zeros = np.count_nonzero(self.dose == 0)
        if zeros < _HEAP * self.n or self.dose.min() < 0:
            return False
        counts = np.unique(self.dose, return_counts=True)[1][1:]
        return len(counts) >= 4 and bool(zeros > 2 * counts.max())

    @functools.cached_property
    def jumps_at_zero(self) -> bool:
        """Whether the outcome formula lets no dose differ from the smallest of several amounts."""
        if self.basis.spec is None or self.dose.min() != 0:
            return False
        amounts = self.dose[self.dose > 0]
        at = self.curve.apply(self.basis.at(np.array([0, 1e-9 * amounts.min()])))
        return bool(np.ptp(amounts) > 0 and np.linalg.norm(at[1] - at[0]) > 1e-2)

    def formula_with(self, terms: str, left: str | None = None) -> str:
        """An outcome formula to suggest, with {0} for the exposure."""
        name = self.exposure if self.exposure.isidentifier() else f"`{self.exposure}`"
        left = left or self.described["outcome"].partition("~")[0].strip()
        return f"{left} ~ {terms.format(name)}"

    @property
    def formula_with_smooth(self) -> str:
        """For a curve of any shape."""
        terms = "I({0} > 0) + " * self.heap_at_zero + "s({0})"
        return self.formula_with(terms, self.described.get("since_entry"))

    def covariate_frame(self) -> pd.DataFrame:
        """The design's columns, with each factor's reference level put back before its siblings."""
        raw = self.covariates.undo(self.rows.z[: self.n])[:, 1:]
        frame = pd.DataFrame(raw, columns=list(self.covariates.names), copy=False)
        for label, siblings in self.baselines:
            if set(siblings) <= set(frame.columns):
                position = frame.columns.get_loc(siblings[0])
                frame.insert(position, label, 1 - frame[list(siblings)].sum(axis=1))
        return frame

    @property
    def labels(self) -> list[str]:
        """Of the coefficients."""
        return self.family.labels(self.curve.labels, self.levels)

    @property
    def to_raw(self) -> np.ndarray:
        return self.family.in_basis(self.curve.to_raw)

    def coefficients(self, white: np.ndarray) -> np.ndarray:
        """The curve's coefficients (along the last axis) in the user's units."""
        raw = white @ self.to_raw.T
        raw[..., 0] += self.outcome_shift
        return raw
