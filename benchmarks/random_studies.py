"""How `s()` does on whole studies drawn at random, whose truth is known.

`python random_studies.py [--first SEED] [--count N] [--design NAME ...] [--outcome NAME ...]`
runs studies and writes the tables. `--replay SEED` shows one study in full. A seed and
`--most-rows` decide a study; `--design` and `--outcome` only choose among the seeds.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import reporting
from random_designs import (
    DESIGNS,
    MOST_ROWS,
    OUTCOMES,
    SMOOTH_CURVES,
    Question,
    Study,
    draw_study,
    plan_study,
)
from scipy.special import ndtri

import jaxgps

GROUPINGS = ("design", "outcome", "question", "dose", "size")
Record = dict[str, Any]


def ask(fit: jaxgps.Fit, study: Study, question: Question) -> pd.DataFrame:
    """The fit's answer, by the call that a user would write."""
    outcome = study.world.outcome
    options = {"times": outcome.times} if outcome.times else {}
    if question.kind not in ("level", "contrast"):
        return fit.shift(**question.at, scale=outcome.scale, **options)
    at, reference = question.at, question.reference
    if len(at) == 1:
        at, reference = at["t"], reference and reference["t"]
    if question.kind == "level":
        return fit.predict(at, **options)
    return fit.contrast(at, reference, scale=outcome.scale, **options)


def compare_with_truth(fit: jaxgps.Fit, study: Study) -> pd.DataFrame:
    """A row for each interval, on the log scale unless the outcome is continuous.

    The standard error is the one that the 95% interval implies, so that it includes Student's
    factor and any allowance for bias. `error` and `truth_error` are in those standard errors.
    """
    link = np.log if study.world.outcome.scale == "ratio" else np.asarray
    answers = pd.concat([ask(fit, study, question) for question in study.questions])
    estimate, lower, upper = link(answers[["estimate", "lower", "upper"]].to_numpy()).T
    if not np.all(np.isfinite([estimate, lower, upper]) & (lower < upper)):
        raise ArithmeticError("An interval is empty or unbounded.")
    truth, categories = study.truth.ravel(), study.truth.shape[1]
    standard_error = (upper - lower) / (2 * ndtri(0.975))
    return pd.DataFrame(
        {
            "question": np.repeat([question.kind for question in study.questions], categories),
            "truth": truth,
            "estimate": estimate,
            "width": upper - lower,
            "covered": (lower <= truth) & (truth <= upper),
            "error": (estimate - truth) / standard_error,
            "truth_error": study.truth_error.ravel() / standard_error,
        }
    )


def score(study: Study) -> Record:
    """The study's plan, with its intervals or the reason that it has none.

    A warning excuses nothing. Any exception counts as a refusal, so that a long run goes on.
    `false_breakpoint` is None unless the curve is smooth and in one variable.
    """
    record = study.plan._asdict() | {"refusal": None, "false_breakpoint": None, "intervals": []}
    seeks_breakpoints = DESIGNS[study.plan.design].variables == "t"
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
        try:
            fit = jaxgps.fit(study.data, *study.formulas, **study.options)
            intervals = compare_with_truth(fit, study).to_dict("records")
            if seeks_breakpoints and study.plan.curve in SMOOTH_CURVES:
                record["false_breakpoint"] = len(fit.breakpoints) > 0
            record["intervals"] = intervals
        except Exception as error:
            record["refusal"] = f"{type(error).__name__}: {error}"
    return record | {"seconds": time.perf_counter() - started}


def score_seed(seed: int, most_rows: int = MOST_ROWS) -> Record:
    return score(draw_study(seed, most_rows)) | {"most_rows": most_rows}


def study_scores(records: list[Record], by_question: bool = False) -> pd.DataFrame:
    """A row for each study, or for each kind of question in each study that was not refused."""
    rows = []
    for record in records:
        facts = {name: value for name, value in record.items() if name != "intervals"}
        facts["size"] = f"under {10 ** len(str(record['rows'] - 1)):,} rows"
        scores = dict.fromkeys(["coverage", "mean_square", "worst", "log_width"], np.nan)
        if record["refusal"]:
            rows.append(facts | scores | {"question": None})
            continue
        intervals = pd.DataFrame(record["intervals"])
        for question, part in intervals.groupby("question") if by_question else [(None, intervals)]:
            scores = {
                "coverage": part.covered.mean(),
                "mean_square": (part.error**2).mean(),
                "worst": part.error.abs().max(),
                "log_width": np.log(part.width * record["rows"] ** 0.5).mean(),
            }
            rows.append(facts | scores | {"question": question})
    return pd.DataFrame(rows)


def summary(records: list[Record], grouping: str) -> pd.DataFrame:
    """A row for each group, and one for all. Every study that has intervals counts equally."""
    groups = list(study_scores(records, grouping == "question").groupby(grouping))
    rows = []
    for name, scores in [*groups, ("all", study_scores(records))]:
        listed = scores.false_breakpoint.dropna()
        rows.append(
            {
                grouping: name,
                "studies": len(scores),
                "refused": scores.refusal.count(),
                "coverage": reporting.percent(scores.coverage.mean()),
                "error": f"{scores.mean_square.mean() ** 0.5:.2f}",
                "worst": f"{scores.worst.max():.1f}",
                "width": f"{np.exp(scores.log_width.mean()):.1f}",
                "false breakpoints": f"{int(listed.sum())} of {len(listed)}",
            }
        )
    return pd.DataFrame(rows)


def worst_studies(records: list[Record], count: int = 12) -> pd.DataFrame:
    """The refused studies, and then those with the largest errors."""
    scores = study_scores(records).sort_values("worst", ascending=False, na_position="first")
    scores = scores[: count + scores.refusal.count()]
    worst = scores.worst.map("{:.1f}".format).where(scores.refusal.isna(), "refused")
    return scores[["seed", "design", "outcome", "dose", "curve", "rows"]].assign(worst=worst)


def write_tables(name: str, records: list[Record]) -> None:
    seeds = [record["seed"] for record in records]
    truth_errors = [row["truth_error"] for record in records for row in record["intervals"]]
    note = (
        f"{len(records):,} studies with seeds from {min(seeds)} to {max(seeds)}, and "
        f"`--most-rows {max(record['most_rows'] for record in records)}`. The fits took "
        f"{sum(record['seconds'] for record in records):,.0f} s in all. The truth's error of "
        f"integration is at most {max(truth_errors, default=0):.2f} standard errors. "
        f"{reporting.machine()}."
    )
    for grouping in GROUPINGS:
        table = summary(records, grouping)
        reporting.write(f"{name}-{grouping}", table, note if grouping == "design" else "")
    reporting.write(f"{name}-worst", worst_studies(records))


def replay(seed: int, most_rows: int) -> None:
    """Show one study's call and answers. Warnings and exceptions pass through."""
    study = draw_study(seed, most_rows)
    print(study.plan, *study.formulas, study.options, *study.questions, sep="\n")
    fit = jaxgps.fit(study.data, *study.formulas, **study.options)
    print(compare_with_truth(fit, study).round(4).to_string())
    if DESIGNS[study.plan.design].variables == "t":
        print(fit.breakpoints)


def chosen_seeds(first: int, count: int, designs: list[str], outcomes: list[str]) -> list[int]:
    """The first seeds that give one of these designs with one of these outcomes."""
    if not any(set(outcomes) & set(DESIGNS[name].outcomes) for name in designs):
        raise SystemExit("None of those designs has any of those outcomes.")
    plans = map(plan_study, range(first, 2**62))
    wanted = (plan.seed for plan in plans if plan.design in designs and plan.outcome in outcomes)
    return list(islice(wanted, count))


def run(seeds: list[int], most_rows: int, processes: int) -> Iterator[Record]:
    work = partial(score_seed, most_rows=most_rows)
    if processes == 1:
        yield from map(work, seeds)
        return
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        yield from pool.imap_unordered(work, seeds)


def read_records(path: Path) -> list[Record]:
    """The latest record of each study in the file."""
    records = map(json.loads, path.read_text(encoding="utf-8").splitlines())
    return list({(record["seed"], record["most_rows"]): record for record in records}.values())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100 * len(DESIGNS), help="how many studies")
    parser.add_argument("--design", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--outcome", nargs="+", choices=OUTCOMES, default=list(OUTCOMES))
    parser.add_argument("--most-rows", type=int, default=MOST_ROWS, help="up to 1000000")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--name", default="random-studies", help="of the files in scratch/")
    parser.add_argument("--replay", type=int, metavar="SEED", help="show one study in full")
    parser.add_argument("--summarize", action="store_true", help="only tabulate the saved results")
    given = parser.parse_args(arguments)
    path = reporting.SCRATCH / f"{given.name}.jsonl"
    if given.replay is not None:
        return replay(given.replay, given.most_rows)
    if given.summarize:
        return write_tables(given.name, read_records(path))
    seeds, records = chosen_seeds(given.first, given.count, given.design, given.outcome), []
    reporting.SCRATCH.mkdir(exist_ok=True)
    for record in run(seeds, given.most_rows, given.processes):
        records.append(record)
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
        if record["refusal"]:
            print(f"Seed {record['seed']} was refused. {record['refusal']}", flush=True)
    write_tables(given.name, records)


if __name__ == "__main__":
    main()
