"""One data set as the methods take it."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import split_offsets
from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.joint_terms import smooth_formula
from jaxgps._data.many_levels import ManyLevels
from jaxgps._data.rows import Rows
from jaxgps._inference.sampling import Sampling
from jaxgps._numerics.arrays import Arrays
from jaxgps._numerics.irls import project
from jaxgps._numerics.links import LOGIT
from jaxgps._numerics.local_terms import LocalTerms
from jaxgps._numerics.points import as_points
from jaxgps._numerics.weighted import effective_size
from jaxgps._numerics.whitening import Whitening
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._outcomes.model import OutcomeModel
    from jaxgps._outcomes.outcome import Outcome


_HEAP = 0.05  # the least share of the rows that counts as a heap at zero: a judgement
_DOSES_TRIED = 2000  # to tell a formula's indicators from its other terms


@dataclass(frozen=True)
class Study:
    """The rows in use. `rows.t` is in the user's units, and the designs are whitened."""

    rows: Rows[np.ndarray]
    c: np.ndarray  # sampling weights, which average one
    sampling: Sampling[np.ndarray]
    outcome: Outcome
    index: pd.Index  # the rows' labels
    covariates: Whitening  # of `rows.z`
    curve: Whitening  # of `rows.x`
    basis: CurveBasis | JointBasis  # gives the curve's raw terms at any doses
    given: Arrays = field(default_factory=dict)  # a column or a design for each `Named`
    baselines: tuple[tuple[str, tuple[str, ...]], ...] = ()  # as in `Design`
    outcome_shift: float = 0.0  # what has been taken off `rows.y`, to centre it
    described: dict[str, str] = field(default_factory=dict)  # formulas and options, in words
    dropped: dict[str, int] = field(default_factory=dict)  # rows left out, by reason
    df: float = math.inf  # of the sampling design
    variables: tuple[str, ...] = ()  # the columns from which the covariates come
    original: Tree = None  # the response as it was read, where `rows.y` has been derived from it
    local: LocalTerms | None = None  # what the flexible method has added to `rows.x`
    points: np.ndarray | None = None  # of a curve in several variables; `rows.t` is the first
    # With frequency weights: marks one of the rows that stand in for each of the data's.
    first_stand_ins: np.ndarray | None = None
    missing: dict[str, int] = field(default_factory=dict)  # how many eligible rows lack each column
    untransformed: Arrays = field(
        default_factory=dict
    )  # the covariates that `rows.z` does not show
    variable_labels: dict[str, str] = field(default_factory=dict)  # for those columns that have one
    inputs: tuple[str, ...] = ()  # fingerprints of the files read, which no output may replace
    everyones_offset: bool = False  # whether the rows without an outcome have their own offset too
    many_levels: ManyLevels | None = None  # categories that have no indicators in `rows.z`

    @property
    def n(self) -> int:
        return len(self.index)

    def people(self, rows: np.ndarray | slice = slice(None)) -> int:
        """How many these rows count for: one each, but for frequency weights."""
        counts = self.sampling.counts
        return len(self.c[rows]) if counts is None else int(counts[rows].sum())

    @property
    def copies(self) -> np.ndarray:
        """That for each row."""
        return self.sampling.copies(self.c)

    @property
    def data_rows(self) -> np.ndarray | slice:
        """An index of one row for each of the data's."""
        return slice(None) if self.first_stand_ins is None else self.first_stand_ins

    @property
    def exposure(self) -> str:
        return self.basis.exposure

    @property
    def dose(self) -> np.ndarray:
        return self.rows.t

    @property
    def joint(self) -> JointBasis | None:
        """The basis, if it has several variables."""
        return self.basis if isinstance(self.basis, JointBasis) else None

    @property
    def exposures(self) -> tuple[str, ...]:
        return self.basis.exposures

    @property
    def modifier(self) -> str | None:
        """The covariate at each value of which there is a curve, if any."""
        return self.basis.modifier

    @property
    def doses(self) -> np.ndarray:
        """Where each row lies on the curve."""
        return self.dose if self.points is None else self.points

    def values_of(self, name: str) -> np.ndarray:
        """Of one of the curve's variables."""
        return self.dose if self.points is None else np.ascontiguousarray(self.points[name])

    def as_doses(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The values of the curve's variables, in the form of `doses`."""
        return values[self.exposure] if self.points is None else as_points(values)

    @property
    def model(self) -> OutcomeModel:
        return self.outcome.model

    @property
    def with_outcome(self) -> np.ndarray | slice:
        """An index of the rows that have one."""
        return slice(None) if self.rows.followed is None else np.flatnonzero(self.rows.followed)

    @property
    def outcomes(self) -> int:
        return len(self.dose[self.with_outcome])

    @property
    def response(self) -> Tree:
        """As it was read, with a placeholder in any row that lacks one."""
        return self.rows.y if self.original is None else self.original

    @property
    def observed(self) -> Tree:
        """The response of the rows that have one."""
        return jax.tree.map(lambda values: values[self.with_outcome], self.response)

    def derived(self, outcome: Outcome, **columns: np.ndarray) -> Study:
        """With another `y`, and perhaps `offset`, given for the rows that have an outcome."""
        whole = {
            name: np.full((self.n, *values.shape[1:]), values.mean(0))
            for name, values in columns.items()
        }
        for name, values in columns.items():
            whole[name][self.with_outcome] = values
        return replace(
            self, outcome=outcome, rows=self.rows._replace(**whole), original=self.response
        )

    def with_local(self, local: LocalTerms | None) -> Study:
        """With these local terms, in place of any that it has."""
        if local is None and self.local is None:
            return self
        x = self.rows.x[:, : len(self.curve.labels)]
        x = np.ascontiguousarray(x) if local is None else local.extended(x)
        return replace(self, rows=self.rows._replace(x=x), local=local)

    def terms_at(self, doses: np.ndarray) -> np.ndarray:
        """What `rows.x` would be at these doses."""
        x = self.curve.apply(self.basis.at(doses))
        return x if self.local is None else self.local.extended(x)

    def reweighted(self, c: np.ndarray) -> Study:
        """Under other case weights, and without the rows that they leave out."""
        kept = c > 0
        parts: Tree = {"rows": self.rows, "sampling": self.sampling, "original": self.original}
        each: Tree = {"points": self.points, "first_stand_ins": self.first_stand_ins}
        each |= {"untransformed": self.untransformed}
        parts = jax.tree.map(lambda values: values[kept], parts | each)
        parts["many_levels"] = self.many_levels and self.many_levels.take(kept)
        return replace(self, c=c[kept] / c[kept].mean(), index=self.index[kept], **parts)

    @functools.cached_property
    def chance_of_outcome(self) -> np.ndarray:
        """Near enough to the compiled stage's, for what must be chosen before that runs."""
        f, followed = self.rows.f, self.rows.followed
        if f is None or followed is None:
            return np.ones(self.n)
        return LOGIT.mean(f @ project(LOGIT, f.T, followed, self.c, flat=True).coefficients, np)

    def effective_size(self, weights: np.ndarray) -> float:
        """Of the rows with an outcome, under these weights times the case weights."""
        rows = self.with_outcome
        return effective_size((self.c * weights)[rows], self.copies[rows])

    def learning_weights(self, rows: slice | np.ndarray) -> np.ndarray:
        """Those of sampling and dropout together, averaging one over these rows."""
        c = self.c[rows] / self.chance_of_outcome[rows]
        return c / c.mean()

    @functools.cached_property
    def person_time_varies(self) -> bool:
        """Whether there is an offset that does more than rescale the curve."""
        return self.rows.offset is not None and bool(np.ptp(self.rows.offset[self.with_outcome]))

    @functools.cached_property
    def population_weights(self) -> np.ndarray:
        """Each row's weight in the population that a curve is averaged over, with a mean of one.

        For a rate that is its observed person-time. If only the rows with an outcome have any, they
        stand for the others.
        """
        if self.rows.offset is None:
            return self.c
        weights = self.c * np.exp(self.rows.offset)
        if self.rows.followed is not None and not self.everyones_offset:
            weights *= self.rows.followed / self.chance_of_outcome
        return weights / weights.mean()

    @functools.cached_property
    def heap_at_zero(self) -> bool:
        """Whether no dose is the least there is, and far more common than any other."""
        zeros = self.c @ (self.dose == 0)
        if zeros < _HEAP * self.n or self.dose.min() < 0:
            return False
        counts = np.bincount(np.unique(self.dose, return_inverse=True)[1], self.c)[1:]
        return len(counts) >= 4 and bool(zeros > 2 * counts.max())

    @functools.cached_property
    def jumps_at_zero(self) -> bool:
        """Whether the outcome formula lets no dose differ from the smallest of several amounts."""
        if self.basis.spec is None or self.dose.min() != 0:
            return False
        amounts = self.dose[self.dose > 0]
        at = self.curve.apply(self.basis.at(np.array([0, 1e-9 * amounts.min()])))
        return bool(np.ptp(amounts) > 0 and np.linalg.norm(at[1] - at[0]) > 1e-2)

    @functools.cached_property
    def jump_terms(self) -> tuple[str, ...]:
        """The formula's indicators, such as I(t > 0), unless they can make a line by themselves."""
        if self.joint:
            return ()
        doses = np.unique(self.dose)
        doses = np.append(doses[:: 1 + len(doses) // _DOSES_TRIED], doses[-1])
        raw = self.basis.at(doses)
        jumps = ((raw == 0) | (raw == 1)).all(0)
        levels = np.unique(raw[:, jumps], axis=0)
        names = itertools.compress(self.basis.names, jumps)
        return tuple(names) if len(levels) < len(np.unique(doses)) else ()

    def formula_with(self, terms: str, left: str | None = None) -> str:
        """An outcome formula to suggest, with {0} for the exposure."""
        each = [terms.format(as_term(name)) for name in self.exposures]
        by = f" * {as_term(self.modifier)}" if self.modifier else ""
        return self.formula_with_terms(" + ".join(each) + by, left)

    def formula_with_terms(self, terms: str, left: str | None = None) -> str:
        left = left or self.described["outcome"].partition("~")[0].strip()
        offsets = "".join(f" + offset({v})" for v in split_offsets(self.described["outcome"])[1])
        return f"{left} ~ {terms}{offsets}"

    @property
    def formula_with_smooth(self) -> str:
        """For a curve of any shape."""
        if self.joint:
            left = self.outcome.left_side_for_smoothing
            return self.formula_with_terms(smooth_formula(self.joint), left)
        terms = "I({0} > 0) + " * self.heap_at_zero + "s({0})"
        return self.formula_with(terms, self.outcome.left_side_for_smoothing)

    def covariate_frame(self) -> pd.DataFrame:
        """The design's columns, with each factor's reference level put back before its siblings.

        A category with many levels is shown as the mean dose in each row's level.
        """
        raw = self.covariates.undo(self.rows.z)[:, 1:]
        frame = pd.DataFrame(raw, columns=list(self.covariates.names), copy=False)
        for label, siblings in self.baselines:
            if set(siblings) <= set(frame.columns):
                position = frame.columns.get_loc(siblings[0])
                frame.insert(position, label, 1 - frame[list(siblings)].sum(axis=1))
        if (categories := self.many_levels) is not None:
            frame = frame.drop(columns=list(categories.effects), errors="ignore")
            for name in self.exposures:
                frame = frame.assign(**categories.mean_doses(name, self.values_of(name), self.c))
        return frame

    @property
    def labels(self) -> list[str]:
        """Of the coefficients."""
        return self.outcome.labels(self.curve.labels)

    @property
    def to_raw(self) -> np.ndarray:
        """Local terms differ between data sets, so their coefficients are left out."""
        change = self.curve.to_raw
        return self.model.in_basis(change if self.local is None else change @ self.local.to_smooth)

    def coefficients(self, white: np.ndarray) -> np.ndarray:
        """The curve's coefficients (along the last axis) in the user's units."""
        raw = white @ self.to_raw.T
        raw[..., 0] += self.outcome_shift
        return raw
