"""The result of `jaxgps.m_estimate`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxgps._errors import EstimationError, listing
from jaxgps._inference.linearize import flatten
from jaxgps._inference.sampling import unit_totals
from jaxgps._io.state import State
from jaxgps._mestimation import state as m_fit_state
from jaxgps._mestimation.sensitivity import sensitivity
from jaxgps._mestimation.solved_stack import View
from jaxgps._mestimation.solver.stage import positions
from jaxgps._results.coefficients import Coefficients
from jaxgps._results.display import Report, report
from jaxgps._results.equations import Linearization, split_bread
from jaxgps._results.parameter_labels import Layout, layout_of
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.tracing import traceable


class HansenJ(NamedTuple):
    """The test of overidentifying restrictions (Hansen 1982, Econometrica 50:1029).

    Attributes:
        statistic: J, which is chi-squared if GMM's equations can all hold at once.
        df: The number of equations less the number of parameters.
        pvalue: Its upper tail probability.
    """

    statistic: float
    df: int
    pvalue: float


class MFit(Coefficients):
    """The solution of a user's estimating equations. Immutable and picklable.

    Tables have a row or column for each number in `init`, in the order in which it was written.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
        >>> print(fit.nobs, fit.params["mean"].round(2), fit.bse["mean"].round(2))
        4 4.0 1.78
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: View

    def _plain(self) -> State:
        return m_fit_state.plain(self._record)

    def _restore(self, state: State) -> View:
        return m_fit_state.restore(state)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._record.stack.data.index)

    def _estimates(self) -> pd.Series:
        layout = self._record.layout
        return pd.Series(self._record.value[layout.order], layout.labels)

    def _degrees_of_freedom(self) -> float:
        sampling = self._record.stack.data.sampling
        return np.inf if sampling.cluster is None else sampling.units(self.nobs) - 1

    def _as_tree(self, values: pd.Series) -> Tree:
        layout = self._record.layout
        return layout.tree(values.to_numpy()[np.argsort(layout.order)])

    @property
    def params(self) -> Tree:
        """The estimates, shaped like `init`."""
        return self._as_tree(self._estimates())

    @property
    def bse(self) -> Tree:
        """The standard errors, shaped like `init`."""
        return self._as_tree(self._errors())

    @property
    def pvalues(self) -> Tree:
        """The two-sided p-values for a true value of zero, shaped like `init`."""
        return self._as_tree(self._pvalues())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates: the sandwich, or that of the bootstrap's replicates.

        Returns:
            A square frame, labelled by parameter.

        Examples:
            >>> y = np.array([1.0, 2.0, 4.0, 9.0])
            >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
            >>> fit.cov_params().round(3)  # the sample variance over n
                   mean
            mean  3.167
        """
        view = self._record
        if view.draws is not None:
            return _square(np.atleast_2d(np.cov(view.draws, rowvar=False)), view.layout)
        return _square(view.jacobian @ view.stack.covariance @ view.jacobian.T, view.layout)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The estimates in each bootstrap replicate that was fitted; None without a bootstrap."""
        view, bootstrap = self._record, self._record.stack.bootstrap
        if view.draws is None or bootstrap is None:
            return None
        numbers = pd.Index(np.flatnonzero(bootstrap.fitted), name="replicate")
        return pd.DataFrame(view.draws[:, view.layout.order], numbers, view.layout.labels)

    @property
    def failed_replicates(self) -> int:
        """How many bootstrap replicates could not be fitted, and were left out."""
        bootstrap = self._record.stack.bootstrap
        return 0 if bootstrap is None else int((~bootstrap.fitted).sum())

    @property
    def influence(self) -> pd.DataFrame:
        """Rows × parameters: estimate − truth ≈ the mean of a column."""
        view, data = self._record, self._record.stack.data
        values = view.stack.influence @ view.jacobian[view.layout.order].T * data.c[:, None]
        return pd.DataFrame(values, data.index, view.layout.labels)

    @property
    def bread(self) -> pd.DataFrame:
        """The mean of −∂psi/∂theta. Under GMM, psi is the weighted combination that was solved."""
        return _square(self._record.stack.bread, self._record.stack.layout)

    @property
    def meat(self) -> pd.DataFrame:
        """The sum of psi·psiᵀ over rows (or of cluster totals' products), divided by n."""
        stack = self._record.stack
        psi = stack.influence @ stack.bread.T * stack.data.c[:, None]
        totals = unit_totals(psi, stack.data.sampling.cluster)
        return _square(totals.T @ totals / self.nobs, stack.layout)

    @property
    def linearization(self) -> Linearization:
        """A for the last stage, C for the stages before it, and B between them."""
        stack = self._record.stack
        last = sum(np.size(leaf) for leaf in jax.tree.leaves(stack.parts[-1]))
        return split_bread(self.bread, len(stack.theta) - last)

    @property
    def windowed(self) -> list[str]:
        """The parameters whose equations jump, and so were differentiated over a window."""
        stack = self._record.stack
        marked = [
            own if fit.hansen is not None else own[fit.jumps]
            for own, fit in zip(positions(stack.parts), stack.fits, strict=True)
            if fit.jumps.any()
        ]
        return stack.layout.named(np.concatenate([[], *marked]))

    def _hansen_tests(self) -> dict[int, HansenJ]:
        tests = {}
        for i, fit in enumerate(self._record.stack.fits):
            if fit.hansen is not None and fit.combination is not None:
                df = fit.combination.shape[1] - len(fit.combination)
                tests[i] = HansenJ(fit.hansen, df, float(special.chdtrc(df, fit.hansen)))
        return tests

    @property
    def hansen_j(self) -> HansenJ | None:
        """Hansen's test, for the last stage with more equations than parameters; else None."""
        return next(reversed(self._hansen_tests().values()), None)

    def delta(self, function: Callable[[Tree], Tree]) -> "MFit":
        """Inference on a function of the parameters.

        After a bootstrap the function is applied to each replicate; otherwise this is the delta
        method.

        Args:
            function: A JAX function of `params` that returns a number or any pytree.

        Returns:
            An `MFit` whose `params` are `function(params)`.

        Raises:
            InputError: If JAX cannot trace the function.
            EstimationError: If it or its derivative is not finite.

        Examples:
            >>> y = np.array([1.0, 2.0, 4.0, 9.0])
            >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
            >>> logged = fit.delta(lambda p: jnp.log(p["mean"]))
            >>> print(logged.params.round(3), logged.bse.round(3))  # log(4), and 1.78 / 4
            1.386 0.445
        """
        view, stack = self._record, self._record.stack

        def flat(x: ArrayLike) -> Array:
            return flatten(function(view.layout.tree(x))).astype(float)

        with own_settings(stack.device), traceable("The function"):
            at = jax.numpy.asarray(view.value)
            jacobian, value = np.asarray(jax.jacfwd(flat)(at)) @ view.jacobian, np.array(flat(at))
            layout = layout_of(function(view.layout.tree(at)), "value")
            draws = None if view.draws is None else np.array(jax.vmap(flat)(view.draws))
        if not all(
            np.isfinite(part).all() for part in (value, jacobian, draws) if part is not None
        ):
            raise EstimationError(
                "The function or its derivative is not finite at the estimate, or at a bootstrap "
                "replicate. Check it for a division by zero or the logarithm of a negative number."
            )
        return MFit(View(stack, True, layout, value, jacobian, draws))

    def sensitivity(self, function: Callable[[Tree], Array]) -> Tree:
        """The derivative of an estimate in every value of the data, by implicit differentiation.

        Args:
            function: A JAX function of `params` that returns one number.

        Returns:
            The derivatives, shaped like the rows used. If `psi` uses whole numbers as indices,
            the columns of whole numbers get None.

        Raises:
            InputError: If the function cannot be traced or returns several numbers, or if the
                estimate lies on a step of its equations, as a quantile does.

        Examples:
            >>> y = np.array([1.0, 2.0, 4.0, 9.0])
            >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
            >>> fit.sensitivity(lambda p: p["mean"]).round(3)
            array([0.25, 0.25, 0.25, 0.25])
        """
        return sensitivity(self._record, function)

    def summary(self, alpha: float = 0.05, *, interval: str = "normal") -> Report:
        """The estimates, how they were found, and any warnings.

        Args:
            alpha: One minus the confidence level.
            interval: "normal" (Student's t with clusters), or after a bootstrap "percentile".

        Returns:
            Text, which a notebook shows as a table.

        Raises:
            InputError: If `alpha` is not between 0 and 1, or that interval is not available.

        Examples:
            >>> y = np.array([1.0, 2.0, 4.0, 9.0])
            >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
            >>> print(fit.summary())
            M-estimate
            ==========
            Rows       4
            Variance   linearized
            Intervals  95%, normal
            <BLANKLINE>
                  estimate     se   lower  upper   pvalue
            mean         4 1.7795 0.51222 7.4878 0.024589
        """
        data, bootstrap = self._record.stack.data, self._record.stack.bootstrap
        facts = {"Rows": f"{self.nobs:,}"}
        if data.sampling.cluster is not None:
            facts["Clusters"] = f"{data.sampling.units(self.nobs):,}"
        facts["Variance"] = "linearized" if bootstrap is None else bootstrap.description
        if self.windowed:
            facts["Bread"] = (
                f"differentiated over a window for {listing(self.windowed)}, whose equations have "
                "steps and are not smooth"
            )
        for i, test in self._hansen_tests().items():
            stage = f", stage {i + 1}" * (len(self._record.stack.stages) > 1)
            facts[f"Two-step GMM{stage}"] = (
                f"Hansen's J = {test.statistic:.5g} on {test.df} df, p = {test.pvalue:.3g}"
            )
        student = interval == "normal" and np.isfinite(df := self._degrees_of_freedom())
        kind = f"Student's t on {df:,} df" if student else interval
        facts["Intervals"] = f"{100 * (1 - alpha):g}%, {kind}"
        table = self.to_frame(alpha, interval=interval).rename_axis(None)
        warnings = [f"Warning: {note}" for note in self._record.stack.notes]
        return report("M-estimate", facts, {"": table}, warnings)


def _square(matrix: np.ndarray, layout: Layout) -> pd.DataFrame:
    return pd.DataFrame(matrix[np.ix_(layout.order, layout.order)], layout.labels, layout.labels)
