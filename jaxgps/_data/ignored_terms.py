"""Finding what the formula algebra would drop without a word, where the user meant arithmetic."""

from formulaic.parser.types import ASTNode, Term, Token

from jaxgps._data.expansion import PARSER
from jaxgps._errors import InputError, listing


def _terms(node: ASTNode | Token) -> set[Term]:
    return {term for term in node.to_terms() if str(term) != "1"}


def _lost(node: ASTNode) -> str | None:
    """Why an operator has less effect than it seems to, and the cure."""
    symbol, operands = node.operator.symbol, list(node.args)
    if symbol in ("**", "^") and operands[1].token != "1" and _terms(node) == _terms(operands[0]):
        return (
            "a power of a single term would be ignored, because formulas use ** for interactions. "
            "Write it as in I(age**2) or I((age - 50)**2)."
        )
    if symbol == "-":
        absent = _terms(operands[-1]) - (_terms(operands[0]) if len(operands) == 2 else set())
        if absent:
            return (
                f"{listing(sorted(map(str, absent)))} would be ignored, because formulas use - to "
                "remove a term, and it is not there. Write a difference as in I(age - 50), and put "
                "`backticks` around a name with a hyphen."
            )
    if symbol in ("*", ":", "/") and 1 in map(len, sides := [_terms(each) for each in operands]):
        left, right = ({f.expr for term in side for f in term.factors} for side in sides)
        if twice := left & right:
            return (
                f"{listing(sorted(twice))} times itself would be ignored, because formulas use "
                f"{symbol} for interactions. Write a square as in I(age**2)."
            )
    return None


def refuse_ignored_terms(text: str) -> None:
    pending = [PARSER.get_ast(text)]
    while pending:
        if not isinstance(node := pending.pop(), ASTNode):
            continue
        if reason := _lost(node):
            raise InputError(f"In {text.strip()!r}, {reason}")
        pending += node.args
