"""The `jaxgps` command's arguments. Nothing heavy is imported until they have been read."""

import argparse
import functools
import itertools
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxgps import __version__
from jaxgps._cli.doses import Gathered, doses, label, reference
from jaxgps._cli.wording import in_flags, say
from jaxgps._data.allowed import REFUSALS
from jaxgps._errors import JaxgpsError, JaxgpsWarning, suggestion
from jaxgps._methods.options import OPTIONS


class _Parser(argparse.ArgumentParser):
    """argparse's, with errors of one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = [flag for action in self._actions for flag in action.option_strings]
        if "--format" in flags:  # a command's parser, which sees all that follows the command
            for word in itertools.takewhile(lambda word: word != "--", args):
                flag = word.partition("=")[0]
                if re.fullmatch(r"--[\w-]+", flag) and flag not in flags:
                    self.error(f"{flag} is not a flag. {suggestion(flag, flags)}")
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxgps: error: {message} (see '{self.prog} --help')\n")


def _add_format(add: Callable[..., argparse.Action]) -> None:
    add("--format", choices=["text", "csv", "json"], default="text", help="default: text")


def _add_readings(parser: argparse.ArgumentParser, with_rows: bool) -> None:
    add = parser.add_argument_group("reading the curve").add_argument
    add_numbers = functools.partial(add, type=float, nargs="+")
    add_doses = functools.partial(add, type=doses, nargs="+", action=Gathered)
    add_doses(
        "--predict", metavar="DOSE", help="print the curve at these, or as in t=0,1 age=40,60"
    )
    add(
        "--reference",
        type=reference,
        metavar="DOSE",
        help="contrast with this, 'a=0 b=0' or minimum",
    )
    add("--table", action="store_true", help="print a paper's table, at --predict's doses")
    add_doses(
        "--at", metavar="NAME=V,V", help="another variable's values, for a plot or an extreme"
    )
    add(
        "--scale",
        help="difference, ratio, odds_ratio, hazard_ratio; of shifts, attributable or mean",
    )
    add_numbers("--times", metavar="TIME", help="by when, for a time to an event")
    add("--measure", help="with --times: risk (default), survival, restricted_mean or time_lost")
    add("--between", nargs=2, metavar="GROUP", help="compare two subgroups at --predict's doses")
    add("--test", nargs="+", choices=["flat", "linear", "parallel"], help="the curve's shape")
    add("--minimum", action="store_true", help="find the dose at which the curve is lowest")
    add("--maximum", action="store_true", help="find the dose at which it is highest")
    add(
        "--plot-kind",
        metavar="KIND",
        help="curve (default), contour, survival, shift, balance, weights or overlap",
    )
    if not with_rows:
        return
    add_doses(
        "--shift", metavar="DELTA", help="the effect of adding this to every dose, or a=1 b=1"
    )
    add_doses("--shift-factor", metavar="FACTOR", help="or of multiplying every dose")
    add_doses("--at-most", metavar="LIMIT", help="or of capping it")
    add_doses("--at-least", metavar="LIMIT", help="or of a floor under it")
    add(
        "--unmeasured", type=doses, nargs=2, metavar="DOSE", help="hidden confounding of a contrast"
    )
    add("--baseline", action="store_true", help="print the covariates by band of dose")
    add("--diagnostics", action="store_true", help="also print the diagnostics (text format)")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--save", metavar="FILE", help="write the result without its rows, for 'jaxgps show'")
    add(
        "--overwrite",
        action="store_true",
        help="let --save and --report replace a file that jaxgps did not write, but never the data",
    )


def _add_shared(parser: argparse.ArgumentParser, with_data: bool) -> None:
    add = parser.add_argument_group("the methods' own options").add_argument
    for name, option in OPTIONS.items():
        flag = f"--{name.replace('_', '-')}"
        if option.flag is bool:
            add(flag, action=argparse.BooleanOptionalAction, help=option.help)
        elif option.flag is not None and (with_data or not option.names):
            add(flag, type=option.flag, metavar=option.metavar, help=option.help)
    add = parser.add_argument_group("estimation").add_argument
    add("--replicates", type=int, metavar="R", help="bootstrap resamples")
    add("--seed", type=int, help="of the random draws (default 0)")
    add("--device", help="cpu or gpu (default: what JAX finds)")
    add = parser.add_argument_group("output").add_argument
    _add_format(add)
    add("--quiet", action="store_true", help="show no progress bar")
    add("--cache", action="store_true", help="turn on JAX's own cache, beside the usual store")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        help="of any usual kind, or - for standard input; several are imputations",
    )
    add = parser.add_argument_group("model").add_argument
    add("--outcome", required=True, metavar="FORMULA", help='such as "y ~ s(t)" or "y ~ t"')
    add("--exposure", required=True, metavar="FORMULA", help='such as "t ~ age + C(region)"')
    add("--family", help="gaussian (default), binomial, poisson, gamma, ordinal or multinomial")
    add("--link", help="for binomial: logit (default), log or identity")
    add("--ties", help='for an outcome "Surv(time, event) ~ t": efron (default) or breslow')
    add("--censored", metavar="VALUE", help="for competing risks: the status that means no event")
    add("--by", metavar="COLUMN", help="a curve for each subgroup")
    add("--id", metavar="COLUMN", help="of people, whose Surv(start, stop, event) rows are merged")
    add("--offset", metavar="TERM", help='for poisson, such as "log(years)"')
    add("--cluster", action="append", metavar="COLUMN", help="repeat it to combine columns")
    add("--sample-weights", metavar="COLUMN", help="sampling weights")
    add("--frequency-weights", metavar="COLUMN", help="how many people each row is")
    add("--design-strata", action="append", metavar="COLUMN", help="a survey's strata")
    add("--single-cluster", help="in a stratum: raise (default), adjust or certainty")
    add("--replicate-weights", nargs="+", metavar="COLUMN", help="in place of strata and clusters")
    add("--replicate-scale", type=float, nargs="+", metavar="S", help="one, or one for each column")
    add("--subset", metavar="CONDITION", help='the domain, such as "age >= 40"')
    add("--dropout", metavar="TERMS", help="of a model for having an outcome")
    add("--imputations", metavar="COLUMN", help="that numbers them (default: as mice or Stata do)")
    add(
        "--no-imputations",
        dest="imputations",
        action="store_const",
        const=False,
        help="the rows are not stacked imputations, whatever their columns are called",
    )
    add("--allow", nargs="+", action="extend", choices=REFUSALS, help="go on past these refusals")
    add(
        "--missing",
        choices=["drop", "raise"],
        help="what to do with incomplete rows (default: drop)",
    )
    add(
        "--common-support",
        type=float,
        nargs="*",
        metavar="DOSE",
        help="keep rows that could have had any dose from LOW to HIGH (default: the central 90%%)",
    )
    add("--labels", type=label, nargs="+", metavar="COLUMN=TEXT", help="for plots and tables")
    add("--no-check", dest="check", action="store_false", help="skip the check for bias")
    add = parser.add_argument_group("reading the file (detected unless ambiguous)").add_argument
    add("--encoding", help="such as cp1251")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header-row", type=int, metavar="N", help="the row with the column names, from 1")
    add("--skip-footer", type=int, default=0, metavar="N", help="ignore the last N filled rows")
    add("--sheet", help="the Excel sheet, the frame in an RData file, or the file in a zip")
    add(
        "--na",
        action="append",
        default=[],
        metavar="[COLUMN=]TEXT",
        help="another mark for a missing value, in every column or in one",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxgps", description="Causal dose-response curves of a continuous exposure."
    )
    parser.add_argument("--version", action="version", version=f"jaxgps {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="estimate a curve with one method")
    _add_analysis(fit)
    add = fit.add_argument
    add(
        "--method",
        help="flexible (default with s()), stratified (default otherwise), weighted, "
        "balanced, adjusted, doubly_robust or naive",
    )
    add(
        "--variance",
        help="linearized, bootstrap, full_bootstrap, sandwich, pooled_linearized, pooled_model, "
        "model or replicate",
    )
    _add_readings(fit, with_rows=True)

    show = commands.add_parser("show", help="read a result that --save wrote")
    show.add_argument("file")
    _add_readings(show, with_rows=False)
    _add_format(show.add_argument)

    compare = commands.add_parser("compare", help="estimate it with every method of the paper")
    _add_analysis(compare)

    simulate = commands.add_parser("simulate", help="run a Monte Carlo study on the paper's design")
    add = simulate.add_argument_group("scenarios (every combination is run)").add_argument
    add("--n", type=int, nargs="+", default=[1000], help="rows (default 1000)")
    add("--r2", type=float, nargs="+", default=[0.4], help="of the exposure model (default 0.4)")
    add("--sigma2-y", type=float, nargs="+", default=[0.5], help="outcome variance (default 0.5)")
    add("--beta1", type=float, nargs="+", default=[1.0], help="true slope (default 1)")
    add("--datasets", type=int, help="default 1000")
    add("--reference-datasets", type=int, help="for the true spread (default 10000)")
    add("--folder", help="save progress here, and resume from it")

    for command in (fit, show, compare):
        picture = "a forest plot" if command is compare else "the curve"
        command.add_argument(
            "--alpha",
            type=float,
            default=0.05,
            help="one minus the confidence level (default 0.05)",
        )
        command.add_argument("--plot", metavar="FILE", help=f"save {picture} as PNG, PDF or SVG")
    for command in (compare, simulate):
        command.add_argument(
            "--methods", nargs="+", metavar="M", help="such as weighted/linearized"
        )
    for command in (fit, compare, simulate):
        _add_shared(command, with_data=command is not simulate)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    parsed = _parser().parse_args(arguments)
    try:
        from jaxgps._cli.commands import COMMANDS

        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxgpsWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            encoding = sys.stdout.encoding or "utf-8"
            for text in COMMANDS[parsed.command](parsed):
                text = in_flags(text) if parsed.format == "text" else text
                print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (JaxgpsError, OSError) as error:
        say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130  # 128 + SIGINT, as shells report it
    return 0
