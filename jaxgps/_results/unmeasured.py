"""How strong a hidden confounder would have to be to change a contrast."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError
from jaxgps._results.display import Report, Reportable, report
from jaxgps._results.drawing.contours import contours

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def robustness(relative: float) -> float:
    """The equal partial R² at which the bias is `relative` times `Unmeasured.bias_scale`."""
    return 2 * relative / (math.sqrt(relative**2 + 4) + relative) if relative > 0 else 0.0


def e_value(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def _share(name: str, value: Any, below_one: bool) -> float:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= 1) or (below_one and value == 1):
        top = "below 1" if below_one else "1"
        raise InputError(f"{name} is a share of variance, from 0 to {top}; got {value!r}.")
    return float(value)


@dataclass(frozen=True, repr=False)
class Unmeasured(Reportable):
    """What `Fit.unmeasured` returns.

    A hidden confounder's strength is two partial R²: its share of what the measured covariates
    leave unexplained of the exposure, and of what they and the exposure leave of the outcome.

    Attributes:
        contrast: What is compared.
        estimate: The contrast, with its interval from `lower` to `upper`.
        is_ratio: Whether it is a ratio, whose bias is then on the log scale.
        bias_scale: The bias is at most this times √(r2_outcome · r2_exposure / (1 − r2_exposure)).
        risk_ratios: The estimate and interval as risk ratios, from which the E-values come.
        approximation: How those were approximated, if they were.
        benchmarks: The two partial R² of a confounder as strong as each measured covariate, and the
            `low` and `high` bounds that it would give.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> hidden = fit.unmeasured(-20, 0)
        >>> bool(0 < hidden.robustness_value_interval < hidden.robustness_value < 1)
        True
    """

    __module__ = "jaxgps"  # the name that pickles hold

    contrast: str
    estimate: float
    lower: float
    upper: float
    is_ratio: bool
    bias_scale: float
    risk_ratios: tuple[float, float, float]
    approximation: str
    benchmarks: pd.DataFrame

    @property
    def _linked(self) -> np.ndarray:
        values = np.array([self.estimate, self.lower, self.upper])
        return np.log(values) if self.is_ratio else values

    @property
    def robustness_value(self) -> float:
        """The strength, equal on both sides, that could explain the estimate away."""
        return robustness(abs(self._linked[0]) / self.bias_scale)

    @property
    def robustness_value_interval(self) -> float:
        """The strength that could bring no effect into the interval."""
        _, lower, upper = self._linked
        return robustness(max(lower, -upper, 0) / self.bias_scale)

    @property
    def e_value(self) -> float:
        """The risk ratio with both exposure and outcome that could explain the estimate away."""
        return e_value(self.risk_ratios[0])

    @property
    def e_value_interval(self) -> float:
        """The same for the interval's end that is nearer to no effect."""
        return e_value(float(np.clip(1, *self.risk_ratios[1:])))

    def _moved(
        self,
        r2_exposure: np.ndarray | float,
        r2_outcome: np.ndarray | float,
        sign: float,
        start: int = 0,
    ) -> np.ndarray:
        bias = self.bias_scale * np.sqrt(r2_outcome * r2_exposure / (1 - r2_exposure))
        moved = self._linked[start] + sign * bias
        return np.exp(moved) if self.is_ratio else moved

    def bounds(
        self, r2_exposure: float, r2_outcome: float, *, interval: bool = False
    ) -> tuple[float, float]:
        """The least and greatest contrast under a confounder of that strength.

        With `interval`, they start from the ends of the confidence interval, not the estimate.

        Returns:
            The two bounds, on the contrast's own scale.

        Raises:
            InputError: A partial R² lies outside 0 to 1.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> low, high = fit.unmeasured(-20, 0).bounds(0.01, 0.01)
            >>> low > 0  # a confounder so weak leaves a gain from cutting down
            True
        """
        given = _share("r2_exposure", r2_exposure, True), _share("r2_outcome", r2_outcome, False)
        return float(self._moved(*given, -1, 1 * interval)), float(
            self._moved(*given, 1, 2 * interval)
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Contours of the bound that is nearer to no effect, with the benchmarks.

        Returns:
            The matplotlib axes: `ax`, or new ones.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.unmeasured(-20, 0).plot().get_xlabel()
            'Partial R² with the exposure'
        """
        towards = -1.0 if self._linked[0] > 0 else 1.0
        return contours(self, lambda *r2: self._moved(r2[0], r2[1], towards), ax)

    @property
    def _facts(self) -> dict[str, str]:
        return {
            "Contrast": f"{self.estimate:.4g} ({self.lower:.4g} to {self.upper:.4g})",
            "Robustness value": f"{self.robustness_value:.1%}; "
            f"{self.robustness_value_interval:.1%} for the interval",
            "E-value": f"{self.e_value:.3g}; {self.e_value_interval:.3g} for the interval",
        }

    @property
    def _explanations(self) -> list[str]:
        return [
            "The robustness value is the share of the unexplained variance of both the exposure "
            "and the outcome that hidden confounders, all together, must explain to remove the "
            "effect. It takes them to act in the worst way, and the model to be right otherwise.",
            "The E-value is the risk ratio that a hidden confounder must have with the outcome, "
            f"and between the two doses, to do the same. {self.approximation}".strip(),
        ]

    def summary(self) -> Report:
        """The contrast, its robustness values and E-values, and the benchmarks.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.unmeasured(-20, 0).summary().splitlines()[0]
            'Hidden confounding: change -20 against 0, difference'
        """
        tables = {"A confounder as strong as each covariate": self.benchmarks}
        return report(
            f"Hidden confounding: {self.contrast}",
            self._facts,
            tables if len(self.benchmarks) else {},
            self._explanations,
        )
