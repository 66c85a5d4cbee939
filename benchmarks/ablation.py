"""What each part of the flexible method buys: `y ~ s(t)` with one part at a time switched off.

Every variant gets the same data sets. A part is switched off by patching a constant or a small
function. To be cheap, only the method's NumPy steps run, in one process and on one thread. They
leave out the local shapes, whose parts `sharp_curves.py` switches off.
"""

import argparse
import contextlib
import dataclasses
import functools
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from curve_designs import AWKWARD, FOR_ONE_PART, HELD_OUT, PUBLISHED, study, true_curve
from curves import each_design
from reporting import machine, percent, write
from scipy import stats
from threadpoolctl import threadpool_limits

import jaxgps
from jaxgps._methods.flexible import correction, smoothing_bias, steps
from jaxgps._nuisance import exposure, surface_terms
from jaxgps._nuisance.penalized import dose, features, mars, pirls, reml, selection
from jaxgps._nuisance.penalized.settings import FULL, Size
from jaxgps._numerics.splines import cardinal_splines, dose_knots

DESIGNS = PUBLISHED | AWKWARD | HELD_OUT | FOR_ONE_PART
NONE = Size(0, 0, 0)
Patch = tuple[Any, str, Any]  # a module or class, one of its names, and what that becomes


def settings(**changes: Any) -> Patch:
    return selection, "FULL", FULL._replace(**changes)


def returning(owner: Any, name: str, value: Any) -> Patch:
    return owner, name, lambda *_: value


def sizes_times(factor: float) -> Patch:
    sizes = {name: each for name, each in FULL._asdict().items() if isinstance(each, Size)}
    return settings(**{k: Size(*(round(factor * v) for v in each)) for k, each in sizes.items()})


def without(allowance: str) -> Patch:
    return smoothing_bias, allowance, lambda model, shrinkage: 0


OF_THE_MODELS: dict[str, Patch] = {
    "Covariates' splines, and all made from them": settings(smoothed=NONE),
    "Covariates' splines on normal scores": returning(features, "is_skewed", False),
    "The dose's spline on normal scores": returning(dose, "is_skewed", False),
    "Pairs of covariates": settings(paired=NONE),
    "The score and its spline": returning(surface_terms, "_score_terms", []),
    "Dose × score": returning(surface_terms, "_dose_by_score", []),
    "Dose × covariates": returning(surface_terms, "_dose_by_covariates", []),
    "Higher-order terms in the dose": settings(higher_order=False),
    "MARS for the dose": settings(exposure_products=NONE),
    "The dose's products in the surface": (
        steps,
        "model_exposures",
        lambda chosen: dataclasses.replace(exposure.model_exposure(chosen), products=[]),
    ),
    "MARS for the outcome": settings(outcome_products=NONE),
    "Tensor products of covariates": (features.Dictionary, "with_tensors", lambda _, found: found),
    "MARS: pairs as first parents": (mars, "_PAIRED_PARENTS", 0),
    "MARS: refining cuts": (mars.Mars, "_refined", lambda _, product, *rest: product),
    "REML: scoring, for Fellner–Schall's step": (reml, "_scoring_factor", lambda ratio, _: ratio),
    "REML: re-admitting groups": (reml, "_READMITTING", 0),
    "Precision weights": settings(precision_weights=False),
    "(All sizes halved)": sizes_times(0.5),
    "(All sizes doubled)": sizes_times(2),
}
# These leave the full method's two models as they are.
OF_THE_REST: dict[str, Patch] = {
    "GPS: the model of spread": (exposure, "_LOG_SPREAD_LIMIT", 0),
    "GPS: the kernel density": (exposure, "_NORMAL_SHARE", 1),
    "GPS: the cap on weights": (correction, "_CAP", 1e6),
    "The correction": returning(correction, "james_stein_share", 0.0),
    "Shrinking the correction": returning(correction, "james_stein_share", 1.0),
    "(Shrinking it by N/S, for 2N/S)": (correction, "_NOISE_MULTIPLE", 1),
    "Leave-out residuals": (pirls.PenalizedFit, "left_out", lambda _, residual, *rest: residual),
    "Nychka's allowance": without("_nychka"),
    "The allowance for undetected curvature": without("_undetected_curvature"),
    "The allowance for estimated penalties": without("_penalty_uncertainty"),
}


def inputs_of(data: pd.DataFrame, formula: str, options: dict[str, Any]) -> steps.Inputs:
    """What `fit` would hand to the method's steps."""
    stop = mock.patch.object(steps.Models, "of", side_effect=InterruptedError)
    with stop as first_step, contextlib.suppress(InterruptedError):
        jaxgps.fit(data, "y ~ s(t)", formula, check=False, **options)
    return first_step.call_args.args[0]


def basis_at(inputs: steps.Inputs, observed: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """Doses × the columns of `inputs.x`, which are cubic splines of the observed doses."""
    spline = cardinal_splines(dose_knots(observed))
    old, new = (np.vstack([np.ones_like(t), t, spline(t)]).T for t in (observed, doses))
    return new @ np.linalg.lstsq(old, inputs.x.T)[0]


def predict(inputs: steps.Inputs, own: Any, shared: Any, at: np.ndarray) -> np.ndarray:
    """The estimates and the 95% limits of `Fit.predict`, from the stack's closed form."""
    x, directions, shares, cluster = (
        inputs.x,
        own.directions,
        inputs.data.shares,
        inputs.data.cluster,
    )
    bread = (directions * (shares * own.precision * own.slope)) @ directions.T
    scores = directions * (own.precision * own.residual)
    refit = np.linalg.solve(bread + shared.surface_penalty, scores)
    weighted = x * (shares * own.weight)
    bread = (weighted * own.curve_mu_eta) @ x.T + shared.correction_penalty
    delta = np.linalg.solve(bread, weighted @ own.residual)
    scores = x * (own.weight * (own.residual - own.curve_mu_eta * (delta @ x)))
    corrected = np.linalg.solve(bread, scores - (weighted * own.slope) @ directions.T @ refit)
    influence = at @ (own.curve + shared.response @ refit + shared.share * corrected)
    totals, quantile = (influence - (influence @ shares)[:, None]) * shares, stats.norm.ppf(0.975)
    if cluster is not None:
        totals = np.array([np.bincount(cluster, each) for each in totals])
        quantile = stats.t.ppf(0.975, cluster.max())
    variance = totals.var(1, ddof=1) * totals.shape[1] + ((at @ shared.bias) ** 2).sum(1)
    centre = at @ (own.curve @ shares + shared.share * delta)
    limits = centre + np.outer([0, -quantile, quantile], np.sqrt(variance))
    return inputs.family.mean(limits, np) + inputs.shift


def variants(inputs: steps.Inputs) -> Iterator[tuple[str, Any, float]]:
    """Each one's name, its stack and its processor time. The full method comes first."""

    def run(*patches: Patch) -> tuple[Any, float]:
        with contextlib.ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            start = time.process_time()
            return steps.estimate_curve(steps.Models.of(inputs)), time.process_time() - start

    _, of_dose, of_outcome, _ = steps.Models.of(inputs)
    # Copies, which forget the GPS and the residuals that they have computed.
    reuse = (
        (steps, "model_exposures", lambda _: dataclasses.replace(of_dose)),
        (steps, "fit_surface", lambda *_: dataclasses.replace(of_outcome)),
    )
    stack, seconds = run()
    yield "Nothing", stack, seconds
    for name, patch in OF_THE_MODELS.items():
        yield name, *run(patch)
    saved = seconds - run(*reuse)[1]
    for name, patch in OF_THE_REST.items():
        stack, seconds = run(patch, *reuse)
        yield name, stack, seconds + saved


def scores(design: str, seed: int, n: int) -> Iterator[dict[str, Any]]:
    data, formula, options = study(DESIGNS[design], seed, n)
    inputs, truth = inputs_of(data, formula, options), true_curve(DESIGNS[design])
    at = basis_at(inputs, data["t"].to_numpy(), truth.index.to_numpy())
    for name, stack, seconds in variants(inputs):
        estimate, lower, upper = predict(inputs, *stack, at)
        yield {
            "variant": name,
            "design": design,
            "seed": seed,
            "squared": np.mean((estimate - truth.to_numpy()) ** 2),
            "covered": np.mean((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)),
            "width": np.mean(upper - lower),
            "seconds": seconds,
        }


def compared(rows: pd.DataFrame, full: pd.DataFrame) -> dict[str, str]:
    """Both are indexed by design and seed."""
    means, full_means = rows.groupby("design").mean(), full.groupby("design").mean()
    ratios = means / full_means
    overall, rmse = np.exp(np.log(ratios).mean()), np.sqrt(ratios["squared"])
    # The delta method, for the mean over designs of the logarithm of a ratio of RMSEs.
    logs = (rows["squared"] / means["squared"] - full["squared"] / full_means["squared"]) / 2
    worst = f"{rmse.max():.2f} ({rmse.idxmax()})" if rmse.max() >= 1.005 else "1.00"
    return {
        "RMSE ratio": f"{overall['squared'] ** 0.5:.3f} ± {logs.groupby('seed').mean().sem():.3f}",
        "worst ratio": worst,
        "coverage": percent(means["covered"].mean()),
        "worst coverage": percent(means["covered"].min()),
        "width ratio": f"{overall['width']:.3f}",
        "time ratio": f"{overall['seconds']:.2f}",
    }


def summary(found: pd.DataFrame) -> pd.DataFrame:
    parts = dict(
        iter(found.set_index(["variant", "design", "seed"]).groupby("variant", sort=False))
    )
    rows = {name: part.droplevel("variant") for name, part in parts.items()}
    table = [{"switched off": k} | compared(each, rows["Nothing"]) for k, each in rows.items()]
    return pd.DataFrame(table)


def of_design(datasets: int, rows: int, name: str) -> list[Any]:
    with threadpool_limits(1), np.errstate(all="ignore"):
        found = [row for seed in range(datasets) for row in scores(name, seed, rows)]
    print(name, file=sys.stderr, flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=40, help="of each design")
    parser.add_argument("--rows", type=int, default=1000)
    given = parser.parse_args()
    parts = each_design(functools.partial(of_design, given.datasets, given.rows), list(DESIGNS))
    found = [row for part in parts for row in part]
    write(
        "curves-ablation",
        summary(pd.DataFrame(found)),
        f"{given.datasets} data sets of {given.rows:,} rows from each of {len(DESIGNS)} designs. "
        f"Times are the processor's, on {machine()}.",
    )


if __name__ == "__main__":
    main()
