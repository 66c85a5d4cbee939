"""Fitting data sets one at a time, for a method whose terms depend on the data."""

import numpy as np
import pandas as pd

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.rows import Rows
from jaxgps._data.study import Study
from jaxgps._errors import EstimationError
from jaxgps._inference.sampling import Sampling
from jaxgps._methods.estimation import Choices, Estimation
from jaxgps._numerics.arrays import Arrays
from jaxgps._numerics.status import Status
from jaxgps._numerics.whitening import whiten
from jaxgps._outcomes.outcome import Outcome
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device


def _study(drawn: Arrays, outcome: Outcome) -> Study:
    weighted = "sample_weights" in drawn
    c = drawn.get("sample_weights", np.ones(len(drawn["t"])))
    drawn, c = {name: values[c > 0] for name, values in drawn.items()}, c[c > 0]
    (z, covariates, _), (x, curve, redundant) = (
        whiten({f"{name}{j}": column for j, column in enumerate(drawn[name].T)}, len(c))
        for name in "zx"
    )
    if redundant:
        raise EstimationError("The doses do not identify the curve.")
    if (cluster := drawn.get("cluster")) is not None:
        cluster = np.unique(cluster, return_inverse=True)[1].astype(np.int32)
    rows = Rows(drawn["t"], z, x, drawn["y"], drawn.get("offset"))
    designs = pd.RangeIndex(len(c)), covariates, curve, CurveBasis("t", curve.names, None)
    return Study(rows, c / c.mean(), Sampling(cluster, weighted), outcome, *designs)


def fit_on_host(drawn: dict[str, np.ndarray], choices: Choices, device: Device) -> dict[str, Tree]:
    """What the compiled programs report for one data set."""
    try:
        analysis = Estimation(study := _study(drawn, choices.outcome), choices, [device]).finish()
    except EstimationError:
        unknown = np.full(drawn["x"].shape[1] + 1, np.nan)
        status = np.int32(Status.CURVE_NOT_IDENTIFIED)
        return {"estimate": unknown, "se": unknown, "status": status, "failed_replicates": 0}
    to_raw, bootstrap = study.curve.to_raw, analysis.bootstrap
    return {
        "estimate": to_raw @ analysis.theta["beta"],
        "se": np.sqrt(np.diagonal(to_raw @ analysis.covariance @ to_raw.T)),
        "status": np.int32(Status.OK),
        "failed_replicates": 0 if bootstrap is None else (~bootstrap.fitted).sum(),
    }
