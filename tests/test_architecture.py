"""The package keeps the shape that docs/contributing.md describes."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import jaxgps
from jaxgps._methods.options import OPTIONS
from jaxgps._methods.registry import METHODS
from jaxgps._outcomes.glm.families import FAMILIES

PACKAGE = Path(jaxgps.__file__).parent
LAYERS = [
    ["_errors"],
    ["_runtime"],
    ["_numerics"],
    ["_inference"],
    ["_data"],
    ["_outcomes"],
    ["_nuisance"],
    ["_stack"],
    ["_runtime.padded"],
    ["_diagnostics"],
    ["_methods"],
    ["_io"],
    ["_results"],
    ["_api", "plots"],
    ["_mestimation", "core"],
    ["simulation"],
    ["_cli"],
    ["__main__"],
]
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"  # which loads public names on first use
}


def is_in(module, package):
    return f"{module}.".startswith(f"{package}.")


def imported(tree):
    """The package's modules that are imported when it runs, inside functions too."""
    running = [each for each in tree.body if "if TYPE_CHECKING" not in ast.unparse(each)]
    for node in (node for each in running for node in ast.walk(each)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0)
            for alias in node.names:
                whole = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                if whole.startswith("jaxgps."):
                    name = whole.removeprefix("jaxgps.")
                    yield from [m for m in (name, name.rpartition(".")[0]) if m in TREES][:1]


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items()}


def test_imports_point_only_downward():
    def height(module):
        holding = (i for i, names in enumerate(LAYERS) for v in names if is_in(module, v))
        return max(holding)

    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if height(other) > height(module)
    ]
    assert "_inference.linearize" in IMPORTS["_stack.estimator"] and upward == []


def test_few_modules_know_of_a_kind_of_outcome():
    kinds = ("_outcomes.survival", "_outcomes.categories")
    knowing = {
        module
        for module, others in IMPORTS.items()
        if not is_in(module, "_outcomes") and any(is_in(v, kind) for v in others for kind in kinds)
    }
    # The list of what may be stored, and the kernel for equations that sum over risk sets.
    assert knowing == {"_results.state", "_stack.coupled_rows"}


def test_only_the_runtime_pads():
    padding = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.alias) and node.name.startswith("padded")
    }
    assert padding and all(is_in(module, "_runtime") for module in padding)


def test_every_module_says_what_it_is_for():
    assert [module for module, tree in TREES.items() if not ast.get_docstring(tree)] == []


def test_there_is_no_import_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(TREES)


def test_no_code_asks_which_method_or_family_it_has():
    asking = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.MatchValue)
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Constant) and leaf.value in {*METHODS, *FAMILIES}
    ]
    assert asking == []


@pytest.mark.parametrize("function", [jaxgps.fit, jaxgps.compare, jaxgps.simulation.run])
def test_help_shows_the_methods_options(function):
    assert {name for method in METHODS.values() for name in method.option_names()} == set(OPTIONS)
    wanted = {k for k, v in OPTIONS.items() if function is not jaxgps.simulation.run or not v.names}
    assert wanted <= set(inspect.signature(function).parameters)
    assert all(f"{name}:" in jaxgps.fit.__doc__ for name in wanted)
