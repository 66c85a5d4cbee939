"""`Outcome`: a kind of response, and everything that depends on the kind.

No code outside this folder asks which outcome it has. It asks the outcome, whose answers here suit
a response with one mean. An outcome holds no rows, so a saved result keeps it as it is.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgps._data.formulas import Terms
from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._inference.curve import Curve
from jaxgps._inference.estimate import Title
from jaxgps._inference.linking import Units
from jaxgps._outcomes.curves import curve_of
from jaxgps._outcomes.glm.families import BINOMIAL
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

# Fits a flexible model to a study of one number, and gives the linear predictor of each row that
# has an outcome; None if the rows are too few.
Learn = Callable[[Study], np.ndarray | None]


Columns = dict[str, pd.Series]


class OneRowEach(NamedTuple):
    kept: np.ndarray  # marks the row that stands for each person
    side: Terms  # the response, as those rows hold it
    columns: Columns  # with any that it needs


class Target(NamedTuple):
    """Which of an outcome's curves. Other code only passes it on."""

    level: int | None = None  # which of the model's several means
    time: float | None = None  # by when
    area: bool = False  # the area under the curve over time up to then, in place of its height


MAIN = Target()  # the curve that the fit's own coefficients give


class Targets(NamedTuple):
    """The curves that a call asks for."""

    each: dict[Hashable, Target]  # by their labels in a table; the one label is None without `axis`
    quantity: str  # what a plot calls their height
    axis: Title = None  # what a table's index calls the labels; a tuple for labels that are
    legend: str = ""  # a format for a label in a plot's legend
    mention: str = ""  # and in a sentence, after a contrast
    complement: bool = False  # whether one minus each curve is wanted
    relative: bool = False  # whether only ratios between doses mean anything, named by `quantity`
    of_chances: bool = False  # whether their heights lie between 0 and 1
    hazard_ratio: str = ""  # if they are risks by a time: what a ratio of −log(1 − risk) is called


@dataclass(frozen=True)
class Outcome:
    """A subclass is a frozen dataclass that gives `read`, and `dichotomized` or `proxy`."""

    model: OutcomeModel
    name: str = ""  # as the user wrote it
    left_side_for_smoothing: str | None = None  # to suggest with s(), if its own will not do

    # Whether, if the curve has the outcome formula's shape, that of the `proxy` has it too.
    proxy_keeps_shape: ClassVar[bool] = False
    other_plots: ClassVar[dict[str, str]] = {}  # the kinds that a report adds, with captions

    # The data

    def read(self, side: Terms, columns: Columns) -> tuple[Outcome, Tree]:
        """Itself with what the data tell of it, and the response as the model takes it."""
        raise NotImplementedError

    def converted(self, side: Terms, columns: Columns) -> tuple[Outcome, Columns]:
        """Before all else: itself, and any of its columns that it takes in another form."""
        return self, {}

    def one_row_each(
        self, side: Terms, columns: Columns, person: pd.Series, fixed: Columns
    ) -> OneRowEach:
        """Merge each person's rows, over which the `fixed` columns may not change."""
        raise InputError(
            "id= merges the rows of Surv(start, stop, event). For another outcome, name the "
            "person in cluster=."
        )

    def check_gaps(self, side: Terms, columns: Columns, dropping: bool) -> None:
        """Refuse blanks in the eligible rows' outcomes, if leaving those rows out gives bias.

        `dropping` says that the user asked by name to leave them out.
        """

    def screened(
        self, side: Terms, columns: Columns, study: Study, allowed: bool, adjusts: bool
    ) -> Outcome:
        """Refuse rows that split a person's follow-up, unless `allowed`, and return the outcome.

        `adjusts` says whether any method to be fitted adjusts for the covariates.
        """
        return self

    def counted(self, response: Tree, copies: np.ndarray) -> Tree:
        """With what its model must know of frequency weights, beyond the rows' case weights."""
        return response

    def placeholder(self, response: Tree) -> Tree:
        """For a row that lacks a response. It gets no weight, but its equations must be finite."""
        return jax.tree.map(lambda values: values[0], response)

    def common_to(self, groups: list[list[Study]]) -> Outcome:
        """The one outcome of all subgroups and their imputations."""
        return self

    def sort_keys(self, study: Study) -> list[np.ndarray]:
        """What first breaks a tie between doses, in the order in which a bootstrap draws rows."""
        return jax.tree.leaves(study.response)

    def independent_rows(self, study: Study) -> float:
        """From which its coefficients are subtracted, for the degrees of freedom of pooling."""
        return study.people()

    # Studies of one number, which is what the flexible models take

    def dichotomized(self, study: Study) -> np.ndarray:
        """A yes or no for each row with a response, which confounding moves as it moves that."""
        raise NotImplementedError

    def proxy(self, study: Study) -> Study:
        """On which the check for bias runs."""
        model = replace(BINOMIAL, stratum_baseline=self.model.stratum_baseline)
        return study.derived(Outcome(model, self.name), y=self.dichotomized(study))

    def for_smoothing(self, study: Study, learn: Learn) -> Study:
        """The study as the flexible method fits it."""
        raise InputError(self.model.refusal("flexible"))

    def for_resample(self, study: Study, learn: Learn) -> Study:
        """Of a resample of such a study, with whatever `for_smoothing` learned learned again."""
        return study

    def components(self, study: Study) -> list[Study]:
        """Of such a study: one for each of the model's predictors."""
        return [study]

    def as_number(self, study: Study, target: Target, learn: Learn) -> Study:
        """A study whose outcome has the target for its mean."""
        return study

    def needs_refit(self, study: Study, target: Target) -> bool:
        """Whether the target's curve comes from fitting `for_refit` anew."""
        return False

    def sharing_a_refit(self, target: Target) -> Target:
        """The one target that stands for all those that come from the same refit."""
        return target

    def for_refit(self, study: Study, target: Target, learn: Learn) -> Study:
        return self.as_number(study, target, learn)

    # What can be asked

    def targets(self, times: Any = None, measure: str | None = None, level: bool = True) -> Targets:
        """From a user's arguments. Unless the curve's `level` is needed, it may be `relative`."""
        if times is not None or measure is not None:
            raise InputError(
                "times and measure apply to an outcome written as Surv(time, event). Leave them "
                "out."
            )
        return self.main

    @property
    def main(self) -> Targets:
        """Those that the fit's own coefficients give."""
        return Targets({None: MAIN}, f"Mean {self.name}")

    def times_or_usual(self, times: Any, level: bool = True) -> Any:
        """For a plot or a report, which needs no arguments."""
        return times

    def times_for_ratios(self, times: Any) -> Any:
        """For a report's contrasts and the tests, given the times of its predictions."""
        return times

    def round_times(self, study: Study) -> tuple[float, ...]:
        """For a picture of the outcome over time."""
        return ()

    def in_summary(self, curved: bool) -> dict[str, Targets]:
        """The tables at typical doses, by caption."""
        return {"The curve": self.main} if curved else {}

    def to_save(self, times: Any, usual: Iterable[float], asked: set[Target]) -> list[Target]:
        self.targets(times)
        return list(self.main.each.values())

    def unsaved(self, target: Target, saved: Iterable[Target] | None = None) -> str:
        """The message for a target that a saved result lacks, which may list those that it has."""
        return "That was not saved. Ask the fit itself."

    def tested(self, times: Any) -> Target:
        """Whose shape `Fit.test` judges."""
        self.targets(times)
        return MAIN

    def testable(self, saved: Iterable[Target]) -> list[Target]:
        return [MAIN]

    def only(self, targets: Targets, category: Any) -> Hashable:
        """The label of the one curve that `Fit.unmeasured` is asked about."""
        if category is not None:
            raise InputError("unmeasured() takes one contrast. Leave category out.")
        return None

    @property
    def categories(self) -> tuple[Hashable, ...]:
        """Every `category` that `only` takes."""
        return (None,)

    def contrast_scale(self, scale: str | None, targets: Targets) -> str:
        """The user's `scale`, as one of those in which the targets' heights can be compared."""
        if scale == "hazard_ratio" and not targets.hazard_ratio:
            raise InputError(
                "A hazard ratio needs a time to an event, as with 'Surv(time, event) ~ "
                "cr(t, df=3)', and no measure. For a ratio of means or risks use scale='ratio'."
            )
        return "difference" if scale is None else scale

    # The answers

    def require(self, study: Study, targets: Iterable[Target], varying: bool = False) -> None:
        """Refuse targets that the data do not reach, or if they must be `varying` known ones."""

    def cautions_at(self, analysis: Analysis, target: Target) -> list[str]:
        return []

    def curve(self, analysis: Analysis, target: Target, units: Units | None) -> Curve:
        """With `units`, its root has a column for each sampled unit."""
        return curve_of(analysis, target.level, units)

    def comparable(self, study: Study, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients on which a test of shape is made, and their Jacobian in beta."""
        return beta, np.eye(len(beta))

    def values(self, study: Study, target: Target) -> np.ndarray:
        """One number for each row with a response, whose variance hidden confounders explain."""
        return self.dichotomized(study)

    def risk_ratios(
        self, study: Study, targets: Targets, contrast: Callable[[str], np.ndarray], sd: float
    ) -> tuple[np.ndarray, str]:
        """A contrast and its limits as risk ratios, for an E-value, and how they were found.

        `contrast` gives them on any scale, and `sd` is that of `values`.
        """
        return contrast("ratio"), ""

    def events(self, study: Study, target: Target) -> np.ndarray | None:
        """How many each row with a response has had, if they can be counted."""
        return None

    # Words

    def labelled(self, labels: Mapping[str, str]) -> Outcome:
        """Under its column's label."""
        return replace(self, name=labels.get(self.name, self.name))

    def time_label(self, labels: Mapping[str, str]) -> str:
        """For an axis of time."""
        return "Time"

    def labels(self, terms: Sequence[str]) -> list[str]:
        """Of beta, given the basis's."""
        return list(terms)

    def facts(self, study: Study) -> dict[str, str]:
        """Its own lines in a summary."""
        return {}

    @property
    def remarks(self) -> list[str]:
        return []

    def remarks_on(self, analysis: Analysis, means: Callable[[Target], np.ndarray]) -> list[str]:
        """For any method. `means` gives a target's at a low and a high dose."""
        return []

    @property
    def summary_only(self) -> list[str]:
        """Those of the `remarks` that do not hold for a report, which names its own targets."""
        return []

    @property
    def when_stratified(self) -> str | None:
        """What to say of coefficients that are pooled over strata."""
        return (
            "These pooled coefficients are conditional on the stratum. predict() and contrast() "
            "are marginal: they average over strata after the inverse link."
        )

    def cautions(self, analysis: Analysis) -> list[str]:
        return []

    def bias_cautions(self, analysis: Analysis) -> list[str]:
        """Those that `check=False` skips."""
        return []

    def separation(self, exposure: str) -> str | None:
        """The cause and the cure, unless the general message will do."""
        return None

    def prose(self, shape: str) -> str:
        """For a report's methods paragraph. `shape` is a noun, such as "a line in age"."""
        return f"The exposure entered a {self.model.name} model as {shape}."
