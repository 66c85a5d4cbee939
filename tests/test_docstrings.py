"""Every public function and method has an example, and every example is true."""

import doctest
import functools
import inspect
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgps


def is_ours(item):
    return getattr(item, "__module__", "").partition(".")[0] == "jaxgps"


def members(kind):
    """A class's public methods and properties, with those that it inherits from the package."""
    for name in dir(kind):
        found = inspect.getattr_static(kind, name)
        function = found
        for wrapped in ("fget", "func", "__func__"):  # a property, a cached one, a static method
            function = getattr(function, wrapped, function)
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            yield (
                name,
                found if isinstance(found, property | functools.cached_property) else function,
            )


def public(module):
    """By `__all__`, since doctest's own search skips a class that names another `__module__`."""
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from public(item)
            continue
        yield path, item
        if inspect.isclass(item):
            yield from ((f"{path}.{member}", found) for member, found in members(item))


# An inherited member is tested once, under the first of its names.
NAMES = {item: name for name, item in reversed(list(public(jaxgps)))}
PUBLIC = dict(sorted((name, item) for item, name in NAMES.items()))


def examples(name):
    return doctest.DocTestParser().get_examples(PUBLIC[name].__doc__ or "")


@pytest.fixture(scope="module")
def nhefs():
    from causaldata import nhefs as source

    frame = source.load_pandas().data
    frame = frame.rename(columns={"smkintensity82_71": "change", "wt82_71": "gain"})
    return frame[frame["smokeintensity"] >= 20]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_documented(name):
    item = PUBLIC[name]
    assert item.__doc__, f"{name} has no docstring"
    # A class may leave examples to its methods or makers, and a property needs none.
    if callable(item) and not inspect.isclass(item):
        assert examples(name), f"{name} has no example"


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name)])
def test_its_examples_run(name, nhefs, tmp_path, monkeypatch):
    # An example's child process must find this copy of the package from the new directory.
    monkeypatch.setenv("PYTHONPATH", str(Path(jaxgps.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    given = {"jaxgps": jaxgps, "np": np, "pd": pd, "jax": jax, "jnp": jnp, "nhefs": nhefs.copy()}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, given, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    settings, report = dict(jax.config.values), []
    if runner.run(test, out=report.append).failed:
        pytest.fail("".join(report), pytrace=False)
    assert jax.config.values == settings, "the example changed JAX's settings"
