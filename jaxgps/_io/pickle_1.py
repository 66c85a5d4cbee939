"""Migration from format 1, which pickled the internal classes of jaxgps 0.1.0.

Those classes are read as bare namespaces, and their contents laid out as format 2.
"""

import io
import pickle
from types import SimpleNamespace

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.rows import named_row
from jaxgps._inference.linearize import as_arrays
from jaxgps._io import row_labels
from jaxgps._io.state import State
from jaxgps._methods.weighted import WeightColumns, WeightedEstimator
from jaxgps._nuisance.densities import DENSITIES, ExposureModel, Likelihood, plain_density
from jaxgps._runtime.blocks import Tree

_RECORDS = {
    "jaxgps._estimators.base": ("Spec",),
    "jaxgps._frames.design": ("DoseBasis",),
    "jaxgps._frames.rows": ("OwnData",),
    "jaxgps._frames.study": ("Study",),
    "jaxgps._frames.whitening": ("Whitening",),
    "jaxgps._results.layout": ("Layout",),
    "jaxgps._results.m_fit": ("Stack", "View"),
    "jaxgps._results.record": ("Bootstrap", "Problem", "Record"),
}
# For each method: its options, and the keys of its own columns.
_WEIGHTS = ("density", "trim", "weights")
_METHODS = {
    "naive": ((), ()),
    "weighted": (_WEIGHTS, ("weight",)),
    "stratified": (("density", "strata", "bandwidth", "score"), ("score",)),
    "balanced": (("moments", "leverage_correction"), ()),
    "adjusted": (("density",), ()),
    "doubly_robust": ((*_WEIGHTS, "outcome_covariates", "modifiers"), ("weight", "v", "u")),
}


# What follows stands in for the code that the closures of `fit.equations()` called, on dict rows.
class _Model(SimpleNamespace):
    @property
    def current(self) -> ExposureModel:
        if not hasattr(self, "density"):
            return DENSITIES[self.name]
        return Likelihood(self.density)

    def marginal_equations(self, gamma: Tree, row: Tree, n: Tree) -> Tree:
        return self.current.marginal_equations(gamma, named_row(row), n)

    def conditional_equations(self, gamma: Tree, row: Tree, n: Tree) -> Tree:
        return as_arrays(self.current.conditional_equations(gamma, named_row(row), n))


def _weighting(spec: Tree, row: Tree) -> tuple[WeightedEstimator, Tree]:
    own = WeightColumns(row.get("weight"))
    estimator = WeightedEstimator(
        density=spec.density.current, trim=spec.trim, known="weight" in row
    )
    return estimator, named_row(row, own)


def _untrimmed(spec: Tree, gamma: Tree, row: Tree) -> Tree:
    estimator, typed = _weighting(spec, row)
    return estimator.log_untrimmed(gamma, typed)


def _weight(spec: Tree, gamma: Tree, row: Tree) -> Tree:
    estimator, typed = _weighting(spec, row)
    return estimator.weight(gamma, typed)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Tree:
        if name in _RECORDS.get(module, ()):
            return SimpleNamespace
        if module == "jaxgps._core.densities" and name in ("Normal", "Likelihood"):
            return _Model
        if module == "jaxgps._core.equations" and name in ("F", "H"):
            return super().find_class("jaxgps.core", name)
        if (module, name) == ("jaxgps._estimators.weighted", "_untrimmed"):
            return _untrimmed
        found = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "subimport":
            old = {"jaxgps._estimators.weighted": SimpleNamespace(weight=_weight)}
            return lambda wanted: old.get(wanted) or found(wanted)
        return found


def read(state: State) -> Tree:
    return _Unpickler(io.BytesIO(state["record"])).load()


def _shared(old: State) -> State | None:
    if "strata" in old:
        return {"asked": old["strata"], "planned": old["strata"]}
    return {name.removeprefix("grid_"): values for name, values in old.items()} or None


def upgraded(state: State) -> State:
    record = read(state)
    study, spec, shared = record.problem.study, record.problem.spec, record.problem.shared
    rows, (names, columns) = study.rows, _METHODS[spec.method]
    options = {name: name in study.described for name in names} | vars(spec)
    options["density"] = plain_density(spec.density.current)
    options["strata"] = None if spec.merge_small else int(shared.get("strata", 0))
    kept = ("c", "baselines", "outcome_shift", "outcome", "described", "dropped")
    return {key: getattr(study, key) for key in kept} | {
        "method": spec.method,
        "options": {name: options[name] for name in names},
        "family": spec.family.name,
        "variance": record.variance,
        "theta": record.theta,
        "covariance": record.covariance,
        "influence": record.influence,
        "details": record.details,
        "notes": record.notes,
        "rows": {"t": rows["dose"]} | {name: rows.get(name) for name in ("z", "x", "y", "offset")},
        "sampling": {"cluster": rows.get("cluster"), "weighted": spec.sampling_weights},
        "index": row_labels.plain(study.index),
        "covariates": vars(study.covariates),
        "curve": vars(study.curve),
        "basis": CurveBasis(**vars(study.basis)).recipe(),
        "own": {name: rows.get(name) for name in columns} or None,
        "shared": _shared(shared),
        "adjustment": record.per_row,
        "bootstrap": record.bootstrap and vars(record.bootstrap),
    }
