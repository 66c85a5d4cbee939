"""The outcome of a cross-check."""

from dataclasses import dataclass

import pandas as pd

from jaxgps._results.display import Report, Reportable, report


@dataclass(frozen=True, repr=False)
class Check(Reportable):
    """What `check_influence` and `check_matrices` return.

    Attributes:
        ok: Whether the candidate agrees with autodiff.
        findings: The mistakes that explain a disagreement, in words.
        table: The error of each coefficient, or of each block of a matrix.
        rows: The rows on which the candidate is furthest off; None if it agrees.
        refit_error: The largest relative gap between autodiff and refitting with perturbed case
            weights; None where the estimator is not smooth.
        large_sample: Whether it agrees only in large samples, as the findings then explain.
        conclusive: False if it passes only because the rows are too few to show a gap.

    Examples:
        A check is true if it passed.

        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
        >>> check = jaxgps.check_influence(y, fit)
        >>> bool(check), check.table["rows_off"].tolist()
        (False, [4])
    """

    ok: bool
    findings: tuple[str, ...]
    table: pd.DataFrame
    rows: pd.DataFrame | None = None
    refit_error: float | None = None
    large_sample: bool = False
    conclusive: bool = True

    def __setstate__(self, state: dict[str, object]) -> None:
        """Releases before 0.3.0 put no bound on a gap."""
        vars(self).update({"conclusive": not state.get("large_sample")} | state)

    def __bool__(self) -> bool:
        return self.ok

    def summary(self) -> Report:
        """The verdict, the table and the findings.

        Returns:
            Text, which a notebook shows as a table.

        Examples:
            >>> y = np.array([1.0, 2.0, 4.0, 9.0])
            >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
            >>> jaxgps.check_influence(y - 4, fit).summary().splitlines()[0]
            'The candidate agrees with autodiff'
        """
        facts = {}
        if self.refit_error is not None:
            facts["Second route"] = f"refitting differs from autodiff by {self.refit_error:.1e}"
        tables = {"": self.table}
        if self.rows is not None:
            tables["Furthest off"] = self.rows
        title = "The candidate " + ("agrees with autodiff" if self.ok else "fails the check")
        title += " in large samples" * self.large_sample
        if not self.conclusive:
            title = (
                "Inconclusive: too few rows to tell whether the candidate agrees in large samples"
            )
        return report(title, facts, tables, self.findings)
