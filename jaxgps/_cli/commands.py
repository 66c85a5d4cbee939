"""What each command does: call the library, and yield its answer before drawing any picture."""

from __future__ import annotations

import itertools
import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd

import jaxgps
from jaxgps._api.options import OUTCOME_OPTIONS, STUDY_OPTIONS, those_given
from jaxgps._cli import outputs, readings
from jaxgps._cli.wording import say
from jaxgps._io.files.file import SETTINGS, File
from jaxgps._methods.options import OPTIONS
from jaxgps._results.display import NUMBERS
from jaxgps._results.fit import Fit
from jaxgps._results.manuscript.table import Table

JSON_FORMAT = 1
_SHARED = ("replicates", "seed", "device")
_MODEL = (
    *OUTCOME_OPTIONS,
    *STUDY_OPTIONS,
    "imputations",
    "missing",
    "common_support",
    "check",
    "labels",
)


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    if arguments.cache:
        jaxgps.enable_cache()
    if vars(arguments).get("common_support") == []:
        arguments.common_support = True
    if vars(arguments).get("labels"):
        arguments.labels = dict(arguments.labels)
    return those_given(**{name: vars(arguments).get(name) for name in (*_SHARED, *OPTIONS, *names)})


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _render(table: pd.DataFrame, form: str, **facts: object) -> str:
    if form == "csv":
        return Table(table).to_csv(index=False, lineterminator="\n").rstrip("\n")
    if form == "json":
        whole = {"format": JSON_FORMAT, **facts, "results": _records(table)}
        return json.dumps(whole, indent=1, default=str)
    return table.to_string(index=False, **NUMBERS)


def _file(arguments: Namespace) -> File | list[File]:
    settings = {name: vars(arguments)[name] for name in SETTINGS}
    files = [File(path, **settings) for path in arguments.file]
    return files if len(files) > 1 else files[0]


def _say_dropped(facts: dict[str, str]) -> None:
    """In the summary's words, since a bare table has no place for them."""
    for label in ("Rows", "Subgroups"):
        if " dropped for " in facts.get(label, ""):
            say("note", f"{label}: {facts[label]}")


def _present(fit: Fit, arguments: Namespace) -> Iterator[str]:
    """In JSON, "results" holds what --predict asks for, or else the coefficients."""
    asked, form, wish = readings.tables(fit, arguments), arguments.format, vars(arguments).get
    terms = fit.to_frame(arguments.alpha).drop(columns="pvalue").reset_index()
    if form != "text":
        _say_dropped(fit._record.facts)
    if form == "text":
        parts = [str(fit.summary(arguments.alpha))]
        for name, table in asked.items():
            parts.append(f"{name.capitalize()}\n" * (name != "results") + _render(table, form))
        for group, part in fit._parts.items() if wish("diagnostics") else ():
            parts.append(
                f"{arguments.by} = {group}\n" * (group is not None) + str(part.diagnostics())
            )
        yield "\n\n".join(parts)
    elif form == "csv":
        yield _render(next(iter(asked.values()), terms), form)
    else:
        facts = {"method": fit.method, "variance": fit.variance, "nobs": fit.nobs}
        main = asked.pop("results", terms)
        yield _render(main, form, **facts, **{name: _records(each) for name, each in asked.items()})
    overwrite = bool(wish("overwrite"))
    if wish("save"):
        fit.save(arguments.save, times=arguments.times, overwrite=overwrite)
    if wish("report"):
        view = {name: vars(arguments)[name] for name in ("reference", "scale", "times", "measure")}
        fit.report(
            arguments.report,
            doses=arguments.predict,
            alpha=arguments.alpha,
            overwrite=overwrite,
            **view,
        )
    if arguments.plot:
        axes = readings.plot(fit, arguments)
        outputs.save_picture(axes, arguments.plot, fit._record.about.inputs)


def _fit(arguments: Namespace) -> Iterator[str]:
    readings.check(arguments)
    outputs.check(arguments, arguments.file)
    options = _options(arguments, *_MODEL, "method", "variance")
    if arguments.quiet:
        options["progress"] = False
    fit = jaxgps.fit(_file(arguments), arguments.outcome, arguments.exposure, **options)
    yield from _present(fit, arguments)


def _show(arguments: Namespace) -> Iterator[str]:
    readings.check(arguments)
    outputs.check(arguments, [arguments.file])
    yield from _present(jaxgps.load(arguments.file), arguments)


def _compare(arguments: Namespace) -> Iterator[str]:
    outputs.check(arguments, arguments.file)
    options = _options(arguments, *_MODEL, "methods", "alpha")
    if arguments.quiet:
        options["progress"] = False
    table = jaxgps.compare(_file(arguments), arguments.outcome, arguments.exposure, **options)
    lost = [f"{count:,} dropped for {reason}" for reason, count in table.attrs["dropped"].items()]
    _say_dropped({"Rows": "; ".join([f"{table.nobs.iloc[0]:,}", *lost])})
    yield _render(table, arguments.format)
    if arguments.plot:
        outputs.save_picture(jaxgps.plots.forest(table), arguments.plot)


def _simulate(arguments: Namespace) -> Iterator[str]:
    options = _options(arguments, "methods", "datasets", "reference_datasets", "folder")
    grid = itertools.product(arguments.n, arguments.r2, arguments.sigma2_y, arguments.beta1)
    scenarios = [jaxgps.simulation.Scenario(*values) for values in grid]
    table = jaxgps.simulation.run(scenarios, progress=False if arguments.quiet else None, **options)
    table = table.drop(columns=["scenario", "beta0", "alpha0", "alpha", "covariances", "noise"])
    if arguments.format == "text":
        table = table.loc[:, :"failed"].drop(columns=["truth", "mean_se", "empirical_sd"])
        table = table.drop(columns=[name for name in table if name.endswith("_mcse")])
    yield _render(table, arguments.format)


COMMANDS = {"fit": _fit, "show": _show, "compare": _compare, "simulate": _simulate}
