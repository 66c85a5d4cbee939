"""The terms of a curve in several variables: products of functions of one variable each.

The variables are several exposures, or one exposure and a covariate that modifies its effect. A
smooth in two is a tensor product in the form of a smoothing spline ANOVA (Gu 2013): a spline in
each, and the products of their lines and smoothest columns.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxgps._inference.curve import Basis
from jaxgps._numerics.splines import Spline
from jaxgps._numerics.whitening import Whitening

Column = tuple[tuple[int, int], ...]  # its factors, each as a part's number and a column of that


class Variable(NamedTuple):
    name: str
    middle: float  # its median, or its commonest level
    levels: tuple = ()  # of a category, whose values are places among these


@dataclass(frozen=True)
class Levels:
    """A category's columns."""

    exposure: str  # its name, as for any `Basis`
    table: np.ndarray  # levels × columns

    def at(self, doses: np.ndarray) -> np.ndarray:
        return self.table[doses.astype(int)]


@dataclass(frozen=True)
class Part:
    """Functions of one variable."""

    text: str  # as a term of a formula in that variable alone
    basis: Basis
    whitening: Whitening | None = None  # for use beside a spline, whose penalty needs no units
    spline: Spline | None = None  # in Demmler–Reinsch form; its columns follow the line

    @property
    def variable(self) -> str:
        return self.basis.exposure

    def at(self, values: np.ndarray) -> np.ndarray:
        """Columns × values."""
        if len(values) > 1 and (values == values[0]).all():
            return np.repeat(self.at(values[:1]), len(values), 1)
        found = self.basis.at(values)
        found = (found if self.whitening is None else self.whitening.apply(found)[:, 1:]).T
        return found if self.spline is None else np.vstack([found, self.spline(found[0])])


@dataclass(frozen=True)
class JointBasis:
    """It answers as a `CurveBasis` does, for the first exposure."""

    variables: tuple[Variable, ...]  # the exposures, and then any modifier
    modifier: str | None
    parts: tuple[Part, ...]
    columns: tuple[Column, ...]
    names: tuple[str, ...]  # of the columns
    smooth: bool  # whether its splines are penalized

    spec = None

    @property
    def exposure(self) -> str:
        return self.variables[0].name

    @property
    def exposures(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.variables if each.name != self.modifier)

    @property
    def penalized_terms(self) -> tuple[str, ...]:
        return tuple(self.names[j] for group in self.groups for j in group)

    def reads(self, column: Column) -> set[str]:
        return {self.parts[part].variable for part, _ in column}

    def curved_in(self, column: Column) -> dict[str, int]:
        """For each variable whose spline it has, which of that spline's columns, from 1."""
        return {self.parts[i].variable: j for i, j in column if j and self.parts[i].spline}

    @functools.cached_property
    def groups(self) -> list[list[int]]:
        """The columns that share each penalty."""
        found: dict[tuple, list[int]] = {}
        for place, column in enumerate(self.columns if self.smooth else ()):
            if curved := self.curved_in(column):
                found.setdefault((*(part for part, _ in column), *curved), []).append(place)
        return list(found.values())

    def keeping(self, marks: Iterable[bool]) -> "JointBasis":
        kept = list(itertools.compress(zip(self.columns, self.names, strict=True), marks))
        return replace(self, columns=tuple(v[0] for v in kept), names=tuple(v[1] for v in kept))

    def within(self, names: Collection[str]) -> "JointBasis":
        """The columns in these variables alone."""
        variables = tuple(each for each in self.variables if each.name in names)
        fewer = self.keeping(self.reads(column) <= set(names) for column in self.columns)
        return replace(fewer, variables=variables, modifier=None)

    def with_bases(self, change: Callable[[Basis], Basis]) -> "JointBasis":
        """For storing. A category's table stays as it is."""
        parts = (
            part if isinstance(part.basis, Levels) else replace(part, basis=change(part.basis))
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    def at(self, doses: np.ndarray) -> np.ndarray:
        """Points × terms. Plain doses are the first exposure's, with the rest at their middle."""

        @functools.cache
        def of_part(number: int) -> np.ndarray:
            part = self.parts[number]
            if doses.dtype.names:
                return part.at(np.ascontiguousarray(doses[part.variable]))
            (middle,) = (each.middle for each in self.variables if each.name == part.variable)
            return part.at(doses if part.variable == self.exposure else np.full(len(doses), middle))

        found = np.ones((len(self.columns), len(doses)))
        for values, column in zip(found, self.columns, strict=True):
            for part, j in column:
                values *= of_part(part)[j]
        return found.T
