"""Reading formulas: their two sides, their terms, and the columns they use."""

import ast
import builtins
import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxgps._data.dialect import QUOTED, as_python, calls, expand_dot
from jaxgps._data.expansion import PARSER
from jaxgps._data.ignored_terms import refuse_ignored_terms
from jaxgps._errors import InputError

_SURV = r"\s*(?:survival::)?Surv\s*\("
_MISSING_AWARE = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "combine_first"}
    | {"isnan", "isfinite", "nan_to_num", "fmax", "fmin"}
)


@dataclass(frozen=True)
class Terms:
    """One side of a formula, without its intercept. A term is a tuple of formulaic factors."""

    text: str
    terms: tuple[Term, ...]

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in variables_of(f)))

    @property
    def responses(self) -> list[str]:
        """A left side's own columns. One such as I(after - before) may be adjusted for `before`."""
        return self.variables if len(self.variables) == 1 else []


class _Call(Terms):
    """A left side that is a call, with a term for each argument."""

    @property
    def parts(self) -> list[Terms]:
        return [Terms(_unwrapped(term.factors[0].expr), (term,)) for term in self.terms]

    @property
    def responses(self) -> list[str]:
        return [name for part in self.parts[:2] for name in part.responses]


class Surv(_Call):
    """Its terms are the time, the event, and any time of entry."""


class Trials(_Call):
    """From cbind(): its terms count the successes and the failures."""


def _unwrapped(expression: str) -> str:
    return expression[2:-1] if expression.startswith("I(") else expression


class Python(NamedTuple):
    """An expression outside any formula, which is read as a factor is."""

    expr: str


def is_lookup(factor: Factor) -> bool:
    """Whether the factor is a column's bare name."""
    return not isinstance(factor, Python) and factor.eval_method.value == "lookup"


def is_smooth(factor: Factor) -> bool:
    return not is_lookup(factor) and factor.expr.startswith("s(")


def asks_for_smooth(formula: Any) -> bool:
    """Whether s() stands on the right side, as far as can be told without the data."""
    right = re.sub(QUOTED, "name", formula).partition("~")[2] if isinstance(formula, str) else ""
    return calls("s", right)


def may_have_several_variables(outcome: Any, exposure: Any) -> bool:
    """Whether the curve might, as far as can be told without the data."""
    if not isinstance(outcome, str) or not isinstance(exposure, str):
        return False
    products = re.search(r"(?<!\*)\*(?!\*)|:", outcome.partition("~")[2])
    return bool(products) or "+" in exposure.partition("~")[0]


def asks_for_survival(formula: Any) -> bool:
    return isinstance(formula, str) and bool(re.match(_SURV, formula))


def asks_for_trials(formula: Any) -> bool:
    return isinstance(formula, str) and bool(re.match(r"\s*cbind\s*\(", formula))


def category_column(factor: Factor) -> str | None:
    """The column in a factor of the form C(column, ...)."""
    found = re.match(r"C\(\s*(?:`([^`]+)`|(\w+))\s*[,)]", factor.expr)
    return found[1] or found[2] if found and not is_lookup(factor) else None


def syntax_of(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """The factor as Python, and the columns that its names for quoted ones stand for."""
    quoted: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        quoted[f"_quoted{len(quoted)}"] = found[0][1:-1]
        return f"_quoted{len(quoted) - 1}"

    return ast.parse(re.sub(QUOTED, alias, factor.expr).strip(), mode="eval"), quoted


def gaps_handled(factor: Factor) -> set[str]:
    """The columns whose missing values the factor tests for or fills in."""
    if is_lookup(factor):
        return set()
    tree, quoted = syntax_of(factor)
    return {
        quoted.get(inner.id, inner.id)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", getattr(node.func, "id", None)) in _MISSING_AWARE
        for inner in ast.walk(node)
        if isinstance(inner, ast.Name)
    }


def variables_of(factor: Factor) -> list[str]:
    """The columns that a factor reads. formulaic's list misses those inside `bs` or `center`."""
    if is_lookup(factor):
        return [factor.expr]
    tree, quoted = syntax_of(factor)
    code: set[int] = set()
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            code.add(id(node.func))
            code.update(id(arg) for arg in node.args[1:] if _names_a_transform(arg))
            method = getattr(node.func, "attr", None)
            if method == "astype":
                code.update(
                    id(arg) for arg in node.args if hasattr(builtins, getattr(arg, "id", ""))
                )
            if getattr(node.func, "id", None) == "Q" and isinstance(node.args[0], ast.Constant):
                names.append(str(node.args[0].value))
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "contr"):
            code.add(id(node.value))
        elif isinstance(node, ast.Name) and id(node) not in code:
            names.append(quoted.get(node.id, node.id))
    return names


def _names_a_transform(node: ast.AST) -> bool:
    """A contrast passed by name, as in C(x, Sum)."""
    return isinstance(node, ast.Name) and node.id in TRANSFORMS and len(node.id) > 1


def quote_columns(text: str, columns: Sequence[Hashable]) -> str:
    """Put backticks around column names with spaces, dots or hyphens, where they lack them."""
    awkward = [
        re.escape(name)
        for name in columns
        if isinstance(name, str)
        and re.fullmatch(r"[^\W\d]\w*([. -]+\w+)+", name)
        and name in text
        # Where its parts are columns too, a hyphen may well be a minus.
        and not ("-" in name and all(part.strip() in columns for part in name.split("-")))
    ]
    if not awkward:
        return text
    names = "|".join(sorted(awkward, key=len, reverse=True))
    pattern = rf"{QUOTED}|(?<![\w.])({names})(?![\w.(])"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


@functools.lru_cache(maxsize=256)
def parse_terms(text: str, role: str) -> Terms:
    if calls("offset", text):
        raise InputError(
            f"In {role}, offset() cannot stand where it does. Add it to the outcome formula as a "
            "term of its own, as in 'count ~ t + offset(log(years))'."
        )
    try:
        parsed = formulaic.Formula(python := as_python(text), _parser=PARSER)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError("It has several parts, parted by | or ~.")
        refuse_ignored_terms(python)
        terms = [term for term in parsed if term.degree > 0]
        found = Terms(text.strip(), tuple(terms))
        if constant := [f.expr for f in found.factors if not variables_of(f) and "(" in f.expr]:
            raise InputError(f"In {role}, {constant[0]!r} uses no column. Name one, unquoted.")
    except InputError:
        raise
    except Exception as error:
        reason = str(error).split("\n")[0]
        if isinstance(error, SyntaxError):
            reason = (
                "Inside a call, terms are Python: write ~a for !a, and a.isin([1, 2]) for %in%."
            )
        elif not isinstance(error, ValueError | FormulaicError):
            reason = "It is not a sum of terms."
        raise InputError(
            f"Cannot read {text.strip()!r} in {role}: {reason} Write terms as in "
            "'age + I(age**2) + C(region)', with `backticks` around unusual names."
        ) from error
    if len(terms) == len(parsed):
        raise InputError(
            f"{role} has no intercept, which every method needs. Remove the '0 +' or '- 1'."
        )
    return found


def parse_expression(text: str, role: str) -> Terms:
    """One column or arithmetic on columns. Read as terms, `after - before` would lose `before`."""
    is_name = re.fullmatch(r"`[^`]*`|[\w.]+", text.strip())
    is_call = re.fullmatch(r"\w+\([^()]*\)", text.strip())
    return parse_terms(text if is_name or is_call else f"I({text.strip()})", role)


def _parted(text: str, separator: str = ",") -> list[str]:
    """At the separators outside any brackets. Nothing, if a bracket closes that was not open."""
    depth, cuts = 0, [-1]
    for found in re.finditer(rf"{QUOTED}|[][(){{}}{separator}]", text):
        depth += (found[0] in ("(", "[", "{")) - (found[0] in (")", "]", "}"))
        if depth < 0:
            return []
        cuts += [found.start()] * (found[0] == separator and not depth)
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def arguments_of(function: str, text: str) -> list[str]:
    """Those of a text that is one call of the function, and otherwise none."""
    inside = re.fullmatch(rf"\s*(?:\w+::)?{function}\s*\((.*)\)\s*", text, re.DOTALL)
    return [each.strip() for each in _parted(inside[1])] if inside else []


def split_offsets(formula: str) -> tuple[str, list[str]]:
    """An outcome formula without its offset() terms, and what each of them holds."""
    left, *right = _parted(formula, "~") or [formula]
    terms = _parted(right[0], "+") if len(right) == 1 else []
    held = {term: found[0] for term in terms if len(found := arguments_of("offset", term)) == 1}
    if not held:
        return formula, []
    # A term that is written twice counts once, as any other does.
    offsets = {"".join(each.split()): each for each in held.values()}
    rest = "+".join(term for term in terms if term not in held)
    return f"{left}~{rest or 1}", list(offsets.values())


def _parse_trials(text: str) -> Trials:
    given = (re.sub(r"^\w+\s*=(?!=)\s*", "", each) for each in arguments_of("cbind", text))
    sides = [parse_expression(each, "outcome") for each in given if each]
    if len(sides) != 2 or any(len(side.factors) != 1 or not side.variables for side in sides):
        raise InputError(
            f"Cannot read {text.strip()!r}. Give a count of successes and one of failures, as in "
            "cbind(ill, total - ill)."
        )
    return Trials(text.strip(), tuple(side.terms[0] for side in sides))


def _parse_surv(text: str) -> Surv:
    """Arguments go by R's order and names. `entry` names a time of entry too."""
    given = [
        re.match(r"\s*(?:(\w+)\s*=(?!=))?(.*)", each, re.DOTALL).groups()  # type: ignore[union-attr]
        for each in arguments_of("Surv", text)
    ]
    names = {name for name, _ in given}
    order = ["time", "time2", "event"] if len(given) == 3 else ["time", "event"]
    order = ["entry", "time", "event"] if "entry" in names else order
    unnamed = iter(name for name in order if name not in names)
    found = {name or next(unnamed, ""): value for name, value in given}
    if (
        len(given) != len(order)
        or set(found) != set(order)
        or not all(map(str.strip, found.values()))
    ):
        raise InputError(
            f"Cannot read {text.strip()!r}. Write Surv(time, event), or with delayed entry "
            "Surv(entry, time, event). Only right censoring is supported."
        )
    sides = [parse_expression(found[name], "outcome") for name in (*order[-2:], *order[:-2])]
    if any(len(side.factors) != 1 or not side.variables for side in sides):
        raise InputError(
            f"In {text.strip()!r}, each part must be a column, or arithmetic on columns."
        )
    return Surv(text.strip(), tuple(side.terms[0] for side in sides))


def _parse_response(text: str, role: str) -> Terms:
    if asks_for_survival(text):
        return _parse_surv(text)
    return _parse_trials(text) if asks_for_trials(text) else parse_expression(text, role)


def parse_listed(
    text: str, role: str, columns: Sequence[Hashable], others: Sequence[Hashable] | None
) -> Terms:
    """Terms as the user wrote them. `others` are the columns that "." may stand for."""
    return parse_terms(expand_dot(quote_columns(text, columns), others, role), role)


def parse_formula(
    formula: Any,
    role: str,
    example: str,
    columns: Sequence[Hashable],
    others: Sequence[Hashable] | None = None,
) -> tuple[Terms, Terms]:
    """The left and right sides."""
    if not isinstance(formula, str):
        raise InputError(f"{role} must be a formula such as {example!r}, not {formula!r}.")
    text = quote_columns(split_offsets(formula)[0] if role == "outcome" else formula, columns)
    tilde = next((m.start() for m in re.finditer(f"{QUOTED}|~", text) if m[0] == "~"), None)
    if tilde is None or not text[:tilde].strip():
        raise InputError(f"{role} must have two sides, as in {example!r}; got {formula!r}.")
    left = (_parse_response if role == "outcome" else parse_expression)(text[:tilde], role)
    if several := role == "exposure" and len(listed := _parted(text[:tilde], "+")) > 1:
        terms = (term for each in listed for term in parse_expression(each, role).terms)
        left = Terms(text[:tilde].strip(), tuple(terms))
    others = others and [name for name in others if name not in left.variables]
    right = parse_terms(expand_dot(text[tilde + 1 :], others, role), role)
    if not (isinstance(left, _Call) or several) and (len(left.factors) != 1 or not left.variables):
        raise InputError(f"{role} must have one variable on its left side, as in {example!r}.")
    return left, right
