"""Causal dose-response curves from the generalized propensity score."""

import time
from typing import TYPE_CHECKING, Any

from jaxgps._errors import EstimationError, InputError, JaxgpsError, JaxgpsWarning
from jaxgps._io.moved import serve_old_modules
from jaxgps._runtime.process import imported

if TYPE_CHECKING:
    from jaxgps import core, plots, simulation
    from jaxgps._api.fit import compare, fit
    from jaxgps._api.load import load
    from jaxgps._inference.wald import Test
    from jaxgps._io.files.file import File
    from jaxgps._mestimation.checks.influence import assert_influence, check_influence
    from jaxgps._mestimation.checks.matrices import check_matrices
    from jaxgps._mestimation.checks.report import Check
    from jaxgps._mestimation.m_estimate import m_estimate
    from jaxgps._mestimation.m_fit import MFit
    from jaxgps._nuisance.densities import Density
    from jaxgps._nuisance.density_option import student_t
    from jaxgps._results.diagnostics import Diagnostics
    from jaxgps._results.fit import Fit
    from jaxgps._results.manuscript.table import Table
    from jaxgps._results.several_fits import GroupedFit, PooledFit
    from jaxgps._results.unmeasured import Unmeasured
    from jaxgps._runtime.store import enable_cache

serve_old_modules()

__version__ = "0.4.0"
_IMPORTED = time.time()  # source that is newer may not be what this process runs
__all__ = [
    "Check",
    "Density",
    "Diagnostics",
    "EstimationError",
    "File",
    "Fit",
    "GroupedFit",
    "InputError",
    "JaxgpsError",
    "JaxgpsWarning",
    "MFit",
    "PooledFit",
    "Table",
    "Test",
    "Unmeasured",
    "assert_influence",
    "check_influence",
    "check_matrices",
    "compare",
    "core",
    "enable_cache",
    "fit",
    "load",
    "m_estimate",
    "plots",
    "simulation",
    "student_t",
]

# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "Check": "_mestimation.checks.report",
    "Density": "_nuisance.densities",
    "Diagnostics": "_results.diagnostics",
    "File": "_io.files.file",
    "Fit": "_results.fit",
    "GroupedFit": "_results.several_fits",
    "MFit": "_mestimation.m_fit",
    "PooledFit": "_results.several_fits",
    "Table": "_results.manuscript.table",
    "Test": "_inference.wald",
    "Unmeasured": "_results.unmeasured",
    "assert_influence": "_mestimation.checks.influence",
    "check_influence": "_mestimation.checks.influence",
    "check_matrices": "_mestimation.checks.matrices",
    "compare": "_api.fit",
    "enable_cache": "_runtime.store",
    "fit": "_api.fit",
    "load": "_api.load",
    "m_estimate": "_mestimation.m_estimate",
    "student_t": "_nuisance.density_option",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(imported(f"jaxgps.{_HOMES[name]}"), name)
    if name in __all__:
        return imported(f"jaxgps.{name}")
    raise AttributeError(f"module 'jaxgps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
