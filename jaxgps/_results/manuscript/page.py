"""`Fit.report`: what its one page says, in the order of a paper."""

from __future__ import annotations

import functools
import itertools
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import gaps_in_words
from jaxgps._errors import InputError, noting
from jaxgps._inference.intervals import critical_value
from jaxgps._results import readings, summary
from jaxgps._results.about import in_a_list
from jaxgps._results.drawing.rows import balance_height
from jaxgps._results.drawing.style import require_pyplot
from jaxgps._results.extremes import EXTREMES, is_extreme, turning_point
from jaxgps._results.manuscript import markup, prose
from jaxgps._results.manuscript.dose_table import dose_table
from jaxgps._results.manuscript.markup import tag
from jaxgps._results.manuscript.references import cited_in
from jaxgps._results.manuscript.table import decimals, number, p_value, with_intervals
from jaxgps._results.manuscript.view import View
from jaxgps._results.result import all_curves, narrowed
from jaxgps._results.unmeasured import Unmeasured
from jaxgps._runtime.atomic import write_whole
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._results.fit import Fit

_LIBRARIES = ("jax", "numpy", "scipy", "pandas", "formulaic")
_UNBALANCED = 0.1  # the customary limit for a correlation
_TESTED = {"flat": "association", "linear": "nonlinearity", "parallel": "interaction"}
_BAND = "The shaded bands are simultaneous (Montiel Olea and Plagborg-Møller 2019)."
_SENSITIVITY = (
    "Sensitivity to unmeasured confounding was assessed by the E-value (VanderWeele and Ding 2017) "
    "and the robustness value (Chernozhukov et al. 2022)."
)


def _sensitivity(found: Unmeasured, view: View) -> Iterator[str]:
    error = (found.upper - found.lower) / 2 / critical_value(view.alpha)
    places = max(decimals(float(error)), 2 * found.is_ratio)
    estimate, *ends = (number(v, places) for v in (found.estimate, found.lower, found.upper))
    yield markup.facts(
        found._facts | {"Contrast": f"{found.contrast}: {estimate} ({' to '.join(ends)})"}
    )
    *general, of_e_value = found._explanations
    if not (found.approximation or np.isclose(found.risk_ratios[0], found.estimate)):
        of_e_value += f" It comes from this contrast's risk ratio, {found.risk_ratios[0]:.2f}."
    yield from (tag("p", each) for each in (*general, of_e_value))
    strengths, bounds = (
        found.benchmarks.iloc[:, :2].map("{:.1%}".format),
        found.benchmarks[["low", "high"]],
    )
    strengths.columns = ["Partial R² with the exposure", "With the outcome"]
    strengths["The contrast would lie in"] = [
        " to ".join(number(v, places) for v in row) for row in bounds.to_numpy()
    ]
    if len(strengths):
        yield markup.table(
            strengths.rename_axis("Covariate"), "A confounder as strong as each covariate"
        )


class _Page:
    """Each method yields a section's markup, and notes in `done` what the methods must mention."""

    def __init__(self, fit: Fit, view: View, bands: Any, drawing: Mapping[str, Any]) -> None:
        self.fit, self.result, self.view, self.drawing = fit, fit._record, view, drawing
        self.about, self.outcome = self.result.about, self.result.about.outcome
        self.done: dict[str, None] = {}
        self.bands, self.figure_numbers = bands, itertools.count(1)

    def picture(self, draw: Callable[..., Any], caption: str, height: float = 4.0) -> str:
        try:
            drawn = markup.png(draw, height)
        except InputError as error:
            return tag("p", f"A figure cannot be drawn. {error}")
        return markup.figure(drawn, f"Figure {next(self.figure_numbers)}. {caption}")

    def by_group(self, title: str, section: Callable[[Fit], Iterator[str]]) -> Iterator[str]:
        yield tag("h2", title)
        for group, part in self.fit._parts.items():
            yield "" if group is None else tag("h3", self.about.group(self.result.by, group))
            yield from section(part)

    def left_out(self, fit: Fit) -> Iterator[str]:
        study = fit._record.analyses[0].study
        reasons = in_a_list(f"{count:,} for {reason}" for reason, count in study.dropped.items())
        lost = f"left out were {reasons}" if reasons else "none was left out"
        total = study.people() + sum(study.dropped.values())
        lacking = in_a_list(f"{self.about.called(k)} in {v:,}" for k, v in study.missing.items())
        unit = "rows" if study.first_stand_ins is None and "id" not in study.described else "people"
        text = f"The analysis used {study.people():,} {unit}"
        text += f" out of {total:,}" * bool(reasons) + f"; {lost}."
        text += f" Values were missing for {lacking}." * bool(lacking)
        if without := study.people() - study.people(study.with_outcome):
            text += f" Of those used, {without:,} lacked an outcome."
        yield tag("p", text)
        if own := study.outcome.facts(study):
            unit = self.about.time_label
            yield markup.facts(own | ({} if unit == "Time" else {"Time": unit}))

    def tables(self) -> Iterator[str]:
        first, second = self.fit.baseline(self.bands), dose_table(self.result, self.view)
        name, stages = self.about.called(self.about.exposure), first.index.unique(-2)
        yield tag("h2", "Tables")
        for stage, letter in zip(stages, "ab" if len(stages) > 1 else [""], strict=True):
            own = first.xs(stage, level=-2)
            caption = f"Table 1{letter}. Characteristics by {name}"
            caption += f", {stage.lower()}" * bool(letter)
            note = first.attrs["note"] * (stage == stages[-1])
            yield markup.table(own.loc[:, (own != "").any()], caption, note)
        adjusts = next(iter(self.result.parts.values())).analyses[0].method.adjusts
        caption = "Estimates had everyone had each" if adjusts else "Unadjusted estimates at each"
        caption += " value of the exposure"
        yield markup.table(second, f"Table 2. {caption}", second.attrs["note"])

    def _against(self) -> Tree:
        view, linear = self.view, self.outcome.model.scale.linear
        scale = view.scale or ("difference" if linear else "ratio")
        times = view.times_for_ratios(self.outcome)
        return {"scale": scale, "times": times, "measure": view.measure, "alpha": view.alpha}

    def figures(self) -> Iterator[str]:
        fit, view, outcome = self.fit, self.view, self.outcome
        along = narrowed(self.result, view.doses).about.exposure
        draw = functools.partial(fit.plot, exposure=along, **self.drawing)
        kind = "simultaneous" if self.drawing["simultaneous"] else "pointwise"
        band = f"Shading is a {kind} {view.confidence} band. Beneath is the exposure's histogram."
        self.done |= dict.fromkeys([_BAND] * self.drawing["simultaneous"])
        against, level = self._against(), {"times": view.times, "measure": view.measure}
        targets = outcome.targets(against["times"], view.measure, level=False)
        name = readings.contrast_name(targets, outcome.contrast_scale(against["scale"], targets))
        levels = outcome.targets(view.times, view.measure)
        if view.at is not None:
            draw = functools.partial(draw, at=view.at)
        elif self.result.by is None and not self.about.variables and len(levels.each) == 1:
            draw = functools.partial(draw, label=self.drawing["label"] or "Estimate")
        yield tag("h2", "The curve")
        contrast = functools.partial(draw, reference=view.reference, **against)
        yield self.picture(contrast, f"{name} against the reference. {band}")
        yield self.picture(
            functools.partial(draw, **level, alpha=view.alpha),
            f"{levels.quantity}, by {self.about.called(along)}. {band}",
        )
        if sum(not each.levels for each in self.about.variables) > 1:
            level["times"] = None if view.times is None else np.max(view.times)
            drawn = functools.partial(fit.plot, "contour", category=outcome.categories[-1], **level)
            yield (
                self.picture(drawn, "The curve's contours.", 4.6) if self.result.by is None else ""
            )
        for other, caption in outcome.other_plots.items():
            yield self.picture(functools.partial(fit.plot, other, alpha=view.alpha), f"{caption}.")

    def shape(self) -> Iterator[str]:
        result, outcome, view = self.result, self.outcome, self.view
        time = view.one_time(outcome) if outcome.times_for_ratios(view.times) is not None else None
        tested = outcome.tested(time)
        if len(tests := summary.tests(result, tested)):
            names = [_TESTED[name.split()[0]] for name in tests.index]
            each = (f"P for {k} {p_value(v)}" for k, v in zip(names, tests["pvalue"], strict=True))
            by_when = "" if time is None else f", for the risk by time {time:g}"
            yield tag("p", f"{'; '.join(each)}{by_when}.")
            self.done[f"P values for {in_a_list(names)} came from Wald tests."] = None
        # Coefficients belong to the fit's own target, and would only confuse beside another.
        if not outcome.needs_refit(next(iter(result.parts.values())).analyses[0].study, tested):
            terms = summary.readable_terms(self.fit, view.alpha, "normal")
            cells = {
                f"Estimate ({view.confidence} CI)": [
                    with_intervals(terms.iloc[[j]])[0] for j in range(len(terms))
                ],
                "P": [p_value(each).removeprefix("= ") for each in terms["pvalue"]],
            }
            if len(terms):
                yield markup.table(pd.DataFrame(cells, terms.index), "Coefficients")
        yield from (tag("p", each) for each in result.remarks if each not in outcome.summary_only)

    def nadir(self) -> Iterator[str]:
        """Where the curve plainly turns, or the reference asks for it."""
        result, view, found = self.result, self.view, []
        if self.about.variables or not self.about.curved:
            return
        which = view.reference if is_extreme(view.reference) else "minimum"
        targets = self.outcome.targets(view.times_for_ratios(self.outcome), view.measure, False)
        curves, noun = all_curves(result, targets), EXTREMES[which].noun
        for (group, part), label in itertools.product(result.parts.items(), targets.each):
            with noting(silent=True):
                point = turning_point(curves.of_group(group, label), part.sketch, which, view.alpha)
            if point.turns or is_extreme(view.reference):
                whose = "" if group is None else f" for {self.about.group(result.by, group)}"
                (place,) = with_intervals(pd.DataFrame([point]))
                found.append(
                    f"The {noun} of the curve{targets.mention.format(label)}{whose}, with its "
                    f"{view.confidence} interval, is at {self.about.doses_in_words} = {place}."
                    + " That reaches an end of the doses, so it may not turn."
                    * (not point.turns)
                )
        if found:
            yield from (tag("h2", f"The {noun}"), *(tag("p", each) for each in found))
            self.done[f"The {noun}'s interval came from simulating the estimated curve."] = None

    def balance(self, fit: Fit) -> Iterator[str]:
        found, about = fit.diagnostics().balance, self.about
        height = balance_height(len(found) // len(about.exposures))
        for name in about.exposures if len(found) else ():
            caption = (
                f"Balance: each covariate's correlation with {about.called(name)}. In green is its "
                "standardized mean in each band of that exposure, which is near zero if balanced."
            )
            yield self.picture(
                functools.partial(fit.plot, "balance", exposure=name), caption, height
            )
        if "after" not in found or not len(found):
            return
        left = found.index.get_level_values(-1)[found["after"].abs() > _UNBALANCED].unique()
        text = f"The largest correlation after adjustment is {found['after'].abs().max():.2f}."
        if len(left):
            smooths = fit._record.analyses[0].method.smooths
            text += f" It is over {_UNBALANCED} for {in_a_list(map(about.column, left))}. " + (
                "The outcome model adjusts for that." if smooths else "Some confounding may remain."
            )
        yield tag("p", text)

    def overlap(self, fit: Fit) -> Iterator[str]:
        (low, high), name = fit.support, self.about.called(self.about.exposure)
        yield tag(
            "p",
            f"The range of overlap (the support) of {name} is {low:.4g} to {high:.4g}. By the "
            "propensity score, the covariates of at least nine people in ten do not rule out a "
            "value there, though few may have had it. The score can miss a hard limit.",
        )
        if fit.gaps:
            yield tag("p", f"Nobody with an outcome has a dose from {gaps_in_words(fit.gaps)}.")
        yield self.picture(
            functools.partial(fit.plot, "overlap"),
            "The exposure's distribution by propensity score.",
        )
        if fit._record.analyses[0].adjustment.weights is not None:
            yield self.picture(
                functools.partial(fit.plot, "weights"), "The weights that balance the covariates."
            )

    def _furthest(self, fit: Fit, times: float | None, category: Any) -> tuple[Any, Any]:
        """The dose that is furthest from the reference, and that."""
        doses, reference = self.view.doses, self.view.reference
        if isinstance(reference, Mapping):
            gaps = ((doses[k] - v).abs() / (doses[k].std() or 1) for k, v in reference.items())
            return doses.iloc[[np.argmax(sum(each.fillna(0) for each in gaps))]], reference
        part = narrowed(fit._record, doses)
        name = part.about.exposure
        if is_extreme(reference):
            targets = self.outcome.targets(times, level=False)
            one = all_curves(part, targets).of_group(None, self.outcome.only(targets, category))
            point = turning_point(one, part.parts[None].sketch, reference, self.view.alpha)
            reference = float(f"{point.estimate:.4g}")
        doses = doses[name] if isinstance(doses, Mapping | pd.DataFrame) else doses
        furthest = max(np.ravel(doses), key=lambda dose: abs(dose - reference))
        return {name: furthest}, {name: reference}

    def hidden(self, fit: Fit) -> Iterator[str]:
        time, category = self.view.one_time(self.outcome), self.outcome.categories[-1]
        options: Tree = {"scale": self.view.scale, "times": time, "category": category}
        try:
            pair = self._furthest(fit, time, category)
            found = fit.unmeasured(*pair, **options, alpha=self.view.alpha)
        except InputError as error:
            yield tag("p", f"This could not be worked out. {error}")
            return
        self.done[_SENSITIVITY] = None
        found = replace(found, benchmarks=found.benchmarks.rename(index=self.about.called))
        yield from _sensitivity(found, self.view)
        yield self.picture(
            found.plot, "The contrast under a hidden confounder of each strength.", 4.8
        )

    def methods(self) -> Iterator[str]:
        from jaxgps import __version__

        paragraph = prose.methods_paragraph(self.result, self.view, self.done, __version__)
        given = next(iter(self.result.parts.values())).analyses[0].study.described
        versions = {"jaxgps": __version__, "Python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        yield from (tag("h2", "Methods"), tag("p", paragraph), tag("h3", "References"))
        yield f"<ol>{''.join(tag('li', each) for each in cited_in(paragraph))}</ol>"
        yield tag("h3", "Software")
        yield markup.facts(
            {
                "Outcome formula": given["outcome"],
                "Exposure formula": given["exposure"],
                "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
            }
        )

    def body(self) -> Iterator[str]:
        yield from self.by_group("Who was analysed", self.left_out)
        if unplaced := getattr(self.result, "without_a_group", ""):
            yield tag("p", f"Another {unplaced} rows were left out for lacking a subgroup.")
        yield from itertools.chain(self.tables(), self.figures(), self.shape(), self.nadir())
        yield from self.by_group("Balance", self.balance)
        yield from self.by_group("Overlap", self.overlap)
        yield from self.by_group("Hidden confounding", self.hidden)
        yield from self.methods()


def write_page(fit: Fit, path: Path, view: View, bands: Any, drawing: Mapping[str, Any]) -> Path:
    """`drawing` has options for the curve's plots."""
    result, about = fit._record, fit._record.about
    require_pyplot()
    question = prose.question(result, view := view.of(result))
    with noting(silent=True) as notes:
        body = list(_Page(fit, view, bands, drawing).body())
    warnings = [tag("p", note, "warning") for note in dict.fromkeys([*result.notes, *notes])]
    title = f"Dose-response of {about.outcome.name} to {about.doses_in_words}"
    return write_whole(path, markup.page(title, [tag("p", question, "question"), *warnings, *body]))
