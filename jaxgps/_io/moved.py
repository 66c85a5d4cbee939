"""Old homes of the names that released pickles hold.

A pickle names a class or function by its module. Those modules that are gone are served from this
table, so it must load without JAX.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# By old module: each name's path today.
MOVED = {
    "_api.m_estimate": {
        "m_estimate": "m_estimate",
        "TracedMFit": "_mestimation.traced.TracedMFit",
    },
    "_checks.influence": {name: name for name in ("check_influence", "assert_influence")},
    "_checks.matrices": {"check_matrices": "check_matrices"},
    "_checks.report": {"Check": "Check"},
    "_core.densities": {
        "Density": "Density",
        "_t_log_pdf": "_nuisance.densities._t_log_pdf",
        "_gamma_log_pdf": "_nuisance.densities._gamma_log_pdf",
    },
    "_core.families": {"family_named": "_outcomes.glm.families.family_named"},
    "_core.linearize": {
        "Linearized": "core.Linearized",
        "_at_most_jvp": "_inference.linearize._at_most_jvp",
    },
    "_core.stack": {"Solved": "core.Solved"},
    "_core.status": {"Status": "core.Status"},
    "_files.file": {"File": "File"},
    "_methods.densities": {"student_t": "student_t"},
    "_results.m_fit": {"MFit": "MFit", "HansenJ": "_mestimation.m_fit.HansenJ"},
    "_results.saving.read": {"load": "load", "restored": "_api.load.from_pickle_of_loaded"},
    "_results.stack": {
        "Equations": "_results.equations.Equations",
        "Linearization": "_results.equations.Linearization",
        "_PaperStack": "_results.equations.PaperStackOfFormat2",
    },
}
_GONE_PACKAGES = ("_checks", "_core", "_files", "_results.saving")


class _Finder:
    """Last on `sys.meta_path`, so that it is asked only for modules that do not exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "jaxgps" or old not in (*MOVED, *_GONE_PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=old in _GONE_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, path in MOVED.get(module.__name__.partition(".")[2], {}).items():
            home, _, attribute = f"jaxgps.{path}".rpartition(".")
            setattr(module, name, getattr(importlib.import_module(home), attribute))


def serve_old_modules() -> None:
    sys.meta_path.append(_Finder())
