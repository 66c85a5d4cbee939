"""What each of the flexible method's steps does about categories with many levels."""

from typing import NamedTuple

import numpy as np

from jaxgps._data.study import Study
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.level_noise import LevelNoise
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.surface import Surface
from jaxgps._nuisance.within_levels import weights_of_means, within_levels
from jaxgps._numerics.level_effects import LevelEffects


class Levels(NamedTuple):
    codes: np.ndarray  # categories × all rows
    terms: np.ndarray  # the outcome formula's whitened terms × all rows
    doses: np.ndarray  # of all rows
    followed: np.ndarray | slice  # the rows with an outcome
    noise: LevelNoise | None  # None if clusters hold whole levels, which makes the sandwich right

    @classmethod
    def of(cls, study: Study, population: Population) -> "Levels | None":
        if (categories := study.many_levels) is None:
            return None
        split = categories.codes[categories.split_by(study.sampling.cluster)]
        noise = LevelNoise(split[:, population.followed], population) if len(split) else None
        return cls(categories.codes, study.rows.x.T, study.doses, population.followed, noise)

    def refitted(self, surface: Surface, variables: np.ndarray, basis: DoseBasis) -> Surface:
        """Add level means to the surface. `variables` are of all rows, and end in the codes."""
        design = surface.model.design
        of_dose = design.basis
        if design.n < len(self.doses):
            # For a row without an outcome, the spline's likeness of any sharp feature will do.
            smooth = basis.at(self.terms, self.doses)
            of_dose = np.pad(smooth, [(0, len(design.basis) - len(smooth)), (0, 0)])
            of_dose[:, self.followed] = design.basis
        everyone = Design(design.terms, variables, of_dose)
        return within_levels(surface, everyone, self.codes, self.followed)

    def centred(self, surface: Surface, riesz: np.ndarray) -> np.ndarray:
        """Centre a shift's representer in each level, since residuals hold the levels' effects."""
        weights = weights_of_means(surface, surface.data.c)
        return riesz - LevelEffects(self.codes[:, self.followed], weights).fitted(riesz[None])[0]

    def curve_variance(
        self, data: TrainingRows, x: np.ndarray, columns: SurfaceColumns, fixed: SurfaceConstants
    ) -> tuple[SurfaceColumns, SurfaceConstants]:
        """Return the curve's stack, corrected as in `LevelNoise.for_curve`."""
        if self.noise is None:
            return columns, fixed
        return self.noise.for_curve(data, x, columns, fixed)

    def shift_variance(
        self,
        surface: Surface,
        riesz: np.ndarray,
        gradient: np.ndarray,
        influence: np.ndarray,
        allowance: float,
    ) -> tuple[np.ndarray, float]:
        """Correct a shift's influence values, and its allowance, which is a standard deviation."""
        if self.noise is None:
            return influence, allowance
        change, variance = self.noise.for_shift(surface, riesz, gradient)
        return influence + change, (allowance**2 + variance) ** 0.5
