"""Local shapes of one variable: steps, kinks and bumps, and their smoothed forms."""

import enum
from typing import NamedTuple

import numpy as np
from scipy import special


class Kind(enum.IntEnum):
    STEP = 0
    RAMP = 1  # a logistic step
    KINK = 2
    BEND = 3  # a ramp's integral
    BUMP = 4  # a normal density's shape


_FORMS = {
    Kind.STEP: lambda distance, width: 1.0 * (distance > 0),
    Kind.RAMP: lambda distance, width: special.expit(distance / width),
    Kind.KINK: lambda distance, width: np.maximum(distance, 0),
    Kind.BEND: lambda distance, width: width * np.logaddexp(0, distance / width),
    Kind.BUMP: lambda distance, width: np.exp(-((distance / width) ** 2) / 2),
}


class Shapes(NamedTuple):
    kind: np.ndarray  # each one's `Kind`
    centre: np.ndarray
    width: np.ndarray  # of no effect on a step or a kink

    def at(self, values: np.ndarray) -> np.ndarray:
        """Shapes × values."""
        found = np.empty((len(self.kind), len(values)))
        for kind, form in _FORMS.items():
            if (own := self.kind == kind).any():
                found[own] = form(values - self.centre[own, None], self.width[own, None])
        return found

    def take(self, which: np.ndarray) -> "Shapes":
        return Shapes._make(each[which] for each in self)
