"""The result of `jaxgps.fit` with subgroups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, naming, noting, within
from jaxgps._inference import rubin
from jaxgps._inference.linking import Linking, joint_covariance
from jaxgps._inference.sampling import Sampling
from jaxgps._methods.method import Analysis
from jaxgps._outcomes.curves import beta_root
from jaxgps._results.about import About
from jaxgps._results.between import between
from jaxgps._results.coefficients import wants_percentiles
from jaxgps._results.fit import Fit, NotForThisFit
from jaxgps._results.panel import Panel, When, curves_of, joined, pooled_panel, scale_of, when_of
from jaxgps._results.pickling.fit_state import fields
from jaxgps._results.several_fits import SeveralFits, stacked


class Groups(NamedTuple):
    by: str
    fits: dict[Any, Fit]
    linkings: tuple[Linking | None, ...]  # for each imputation
    notes: tuple[str, ...]


class GroupedFit(SeveralFits):
    """A `Fit` for each subgroup, with a joint covariance. Tables gain an outer level."""

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()

    def _plain(self) -> dict[str, Any]:
        linkings = [
            each and each._asdict() | {"sampling": fields(each.sampling)} for each in self._linkings
        ]
        return self._record._asdict() | {"linkings": linkings}

    def _restore(self, state: dict[str, Any]) -> Any:
        linkings = [
            each and Linking(**each | {"sampling": Sampling(**each["sampling"])})
            for each in state["linkings"]
        ]
        return Groups(state["by"], state["fits"], tuple(linkings), state["notes"])

    @property
    def groups(self) -> dict[Any, Fit]:
        """The fit of each."""
        return dict(self._record.fits)

    _parts = groups

    @property
    def _first(self) -> Fit:
        return next(iter(self.groups.values()))

    @property
    def _analyses(self) -> list[Analysis]:
        raise NotForThisFit(
            f"That belongs to one group. Take one of fit.groups: {listing(self.groups)}."
        )

    @property
    def _linkings(self) -> tuple[Any, ...]:
        return self._record.linkings

    @property
    def _complete_df(self) -> float:
        return min(part._complete_df for part in self.groups.values())

    @property
    def _about(self) -> About:
        return self._first._about._replace(by=self._record.by)

    def _curves(self, when: When | None = None) -> Panel:
        found: Panel = {}
        for group, part in self.groups.items():
            with within(self._record.by, group):
                found |= {(group, level): curve for (_, level), curve in part._curves(when).items()}
        return found

    def _by_unit(self, group: Any, when: When | None) -> Panel | None:
        """The group's curves, rooted in the units that all share; None if they share none."""
        if self._linkings[0] is None:
            return None
        number, pairs = (
            list(self.groups).index(group),
            zip(self.groups[group]._analyses, self._linkings, strict=True),
        )
        with noting(silent=True):
            return pooled_panel(
                [curves_of(each, when, linking.units(number)) for each, linking in pairs], np.inf
            )

    def _stacked(self, name: str) -> Any:
        return stacked(self.groups, name, self._record.by)

    def _estimates(self) -> pd.Series:
        return self._stacked("params").rename_axis([self._record.by, "term"])

    def _degrees_of_freedom(self) -> Any:
        each = [
            np.broadcast_to(part._degrees_of_freedom(), part.params.shape)
            for part in self.groups.values()
        ]
        return np.concatenate(each)

    def _errors(self) -> pd.Series:
        return self._stacked("bse").rename_axis([self._record.by, "term"])

    def cov_params(self) -> pd.DataFrame:
        within, estimates = [], []
        grid = zip(*(part._analyses for part in self.groups.values()), strict=True)
        for row, linking in zip(grid, self._linkings, strict=True):
            roots = linking and [beta_root(each, linking.units(g)) for g, each in enumerate(row)]
            to_raw = joint_covariance([each.study.to_raw for each in row], None)
            within.append(
                to_raw @ joint_covariance([each.covariance for each in row], roots) @ to_raw.T
            )
            estimates.append(
                np.concatenate([each.study.coefficients(each.theta["beta"]) for each in row])
            )
        total, index = np.mean(within, 0), self._estimates().index
        if len(within) > 1:
            root = rubin.between_root(np.array(estimates))
            total += root @ root.T
        return pd.DataFrame((total + total.T) / 2, index, index)

    def conf_int(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        wants_percentiles(interval, self.replicates is not None)
        each = [part.conf_int(alpha, interval=interval) for part in self.groups.values()]
        return pd.concat(each).set_axis(self._estimates().index)

    @property
    def nobs(self) -> int:
        return sum(part.nobs for part in self.groups.values())

    @property
    def support(self) -> tuple[float, float]:
        """The doses that every group supports."""
        lows, highs = zip(*(part.support for part in self.groups.values()), strict=True)
        return max(lows), min(highs)

    @property
    def failed_replicates(self) -> int:
        return sum(part.failed_replicates for part in self.groups.values())

    def _with_equations(self, wanted: str) -> Analysis:
        raise NotForThisFit(f"{wanted} belongs to one group. Take one of fit.groups.")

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
        """
        if first == second or not all(each in list(self.groups) for each in (first, second)):
            raise InputError(
                f"Name two different groups among {listing(self.groups)}; got {first!r} and "
                f"{second!r}."
            )
        about = self._about
        when = when_of(about, times, measure, needed=reference is None)
        how = doses, reference, scale_of(about, scale, when), alpha
        with noting():
            own = [self.groups[each]._curves(when) for each in (first, second)]
            shared: Any = [self._by_unit(each, when) for each in (first, second)]
            tables = {
                key: between(
                    [each[key] for each in own], shared[0] and [each[key] for each in shared], *how
                )
                for key in own[0]
            }
        return joined(about, tables)

    def unmeasured(self, a: Any, b: Any, **options: Any) -> Any:
        """A dict, with an `Unmeasured` for each group."""
        return {group: part.unmeasured(a, b, **options) for group, part in self.groups.items()}

    def diagnostics(self) -> Any:
        """A dict, with those of each group."""
        return {group: part.diagnostics() for group, part in self.groups.items()}

    def _facts(self) -> dict[str, str]:
        each = {group: part._facts() for group, part in self.groups.items()}
        found = {"Subgroups": f"{self._record.by}, each adjusted by itself"}
        if unplaced := self._first._shown.study.described.get("without a group"):
            found["Subgroups"] += f"; {unplaced} rows dropped for lacking it"
        for label in dict.fromkeys(label for facts in each.values() for label in facts):
            values = {group: facts[label] for group, facts in each.items() if label in facts}
            alike = len(values) == len(each) and len(set(values.values())) == 1 and label != "Rows"
            found[label] = (
                next(iter(values.values()))
                if alike
                else " | ".join(f"{k}: {v}" for k, v in values.items())
            )
        return found

    def _remarks(self) -> list[str]:
        each = {group: part._remarks() for group, part in self.groups.items()}
        found = (
            remark
            if all(remark in theirs for theirs in each.values())
            else naming(self._record.by, group) + remark
            for group, remarks in each.items()
            for remark in remarks
        )
        return list(dict.fromkeys(found))

    def _kind(self, interval: str) -> str:
        return " | ".join(dict.fromkeys(part._kind(interval) for part in self.groups.values()))
