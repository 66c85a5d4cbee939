"""Results that are made of several fits. `Fit` does the work; these add a way to the parts."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from jaxgps._errors import InputError, listing, warning_once
from jaxgps._inference.rubin import missing_information
from jaxgps._results import readings
from jaxgps._results.curves import Curves
from jaxgps._results.fit import Fit
from jaxgps._results.fitted import Fitted
from jaxgps._results.result import Result, group_curves, narrowed
from jaxgps._results.subgroups import Subgroups


class GroupedFit(Fit):
    """A `Fit` for each subgroup, with a joint covariance. Tables gain an outer level.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ change", "change ~ 1", method="naive", by="sex")
        >>> fit.predict([0]).index.names
        FrozenList(['sex', 'change'])
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: Subgroups

    @property
    def groups(self) -> dict[Hashable, Fit]:
        """The fit of each."""
        return {group: as_fit(part) for group, part in self._record.parts.items()}

    _parts = groups

    def between(
        self,
        first: Any,
        second: Any,
        doses: Any,
        *,
        reference: Any = None,
        scale: str | None = None,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The `first` group's curve against the `second`'s, at each dose.

        With a `reference` dose, it compares their contrasts with that dose instead: how much the
        group modifies the effect. The rest is as in `contrast`.

        Returns:
            A row for each dose, with estimate, se, lower and upper.

        Raises:
            InputError: As for `contrast`, or the two are not different groups.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ change", "change ~ 1", method="naive", by="sex")
            >>> women, men = fit.groups
            >>> gap = fit.between(women, men, 0).estimate.item()
            >>> np.isclose(gap, -fit.params.xs("Intercept", level="term").diff().iloc[1]).item()
            True
        """
        if first == second or not all(each in list(self.groups) for each in (first, second)):
            raise InputError(
                f"Name two different groups among {listing(self.groups)}; got {first!r} and "
                f"{second!r}."
            )
        result = cast(Subgroups, narrowed(self._record, doses, reference))
        targets = self._outcome.targets(times, measure, reference is None)
        how = doses, reference, self._outcome.contrast_scale(scale, targets), alpha
        pair, wanted = {k: result.parts[k] for k in (first, second)}, list(targets.each.values())
        with warning_once():
            own = Curves(
                None, targets, {k: group_curves(part, targets) for k, part in pair.items()}
            )
            shared = {
                k: group_curves(part, targets, curves)
                for k, part in pair.items()
                if (curves := result.by_unit(k, wanted))
            }
            return readings.between(own, replace(own, groups=shared) if shared else None, *how)


class PooledFit(Fit):
    """A `Fit` pooled by Rubin's rules. Tables by row have the imputation as an outer level.

    Examples:
        >>> filled = [nhefs.fillna({"gain": value}) for value in (0, 2, 4)]  # a poor imputation
        >>> fit = jaxgps.fit(filled, "gain ~ change", "change ~ 1", method="naive")
        >>> list(fit.imputations)
        [1, 2, 3]
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: Fitted

    @property
    def imputations(self) -> dict[Hashable, Fit]:
        """The fit of each."""
        each = zip(self._record.imputations, self._record.analyses, strict=True)
        return {label: Fit(Fitted((analysis,), analysis.notes)) for label, analysis in each}

    @property
    def pooling(self) -> pd.DataFrame:
        """For each term: estimate, se, its degrees of freedom df, and its fraction of missing
        information fmi."""
        fmi = missing_information(self._record.coefficients)
        return pd.DataFrame(
            {"estimate": self.params, "se": self.bse, "df": self._record.term_df, "fmi": fmi}
        )


def as_fit(result: Result) -> Fit:
    if isinstance(result, Subgroups):
        return GroupedFit(result)
    return PooledFit(result) if isinstance(result, Fitted) and result.pooled else Fit(result)
