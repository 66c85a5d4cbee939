"""`Table`: a frame of text for print, and how its numbers are written."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import JaxgpsError

_DIGIT_IN_AN_ERROR = 3  # the last digit shown is at most this fraction of one: a judgement
_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # which, opening a row, would be an argument of the line break before it
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def decimals(error: float) -> int:
    """How many a number with this standard error deserves."""
    if not 0 < error < math.inf:
        return 2
    return max(math.ceil(-math.log10(error / _DIGIT_IN_AN_ERROR)), 0)


def number(value: float, places: int) -> str:
    return f"{value:z,.{places}f}"


def with_intervals(table: pd.DataFrame, least_places: int = 0) -> list[str]:
    """As "1.24 (1.10 to 1.39)", all with the digits of the median standard error."""
    errors = table["se"][table["se"] > 0]
    places = max(decimals(float(np.median(errors)) if len(errors) else 0), least_places)
    return [
        "{} ({} to {})".format(*(number(value, places) for value in row))
        for row in table[["estimate", "lower", "upper"]].to_numpy()
    ]


def p_value(value: float) -> str:
    """With its sign, as journals print it."""
    if value < 0.001 or value > 0.99:
        return "< 0.001" if value < 0.001 else "> 0.99"
    return f"= {value:.3f}" if value < 0.06 else f"= {value:.2f}"


def not_a_formula(cell: object) -> object:
    """Keep a spreadsheet from running text in a CSV file."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


@contextlib.contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise JaxgpsError(f"{error} The extra jaxgps[tables] has what tables need.") from None


class Table(pd.DataFrame):
    """A pandas frame of text, from `Fit.table` or `Fit.baseline`.

    `to_excel`, `to_html`, `to_latex`, `to_markdown` and `to_csv` are pandas's, but write every
    label as plain text, whatever characters it has. `attrs["note"]` is a footnote for the table.
    """

    __module__ = "jaxgps"  # the name that pickles hold

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _escaped(self, escape: Callable[[str], object]) -> pd.DataFrame:
        def text(cell: object) -> object:
            return escape(cell) if isinstance(cell, str) else cell

        plain = pd.DataFrame(self).map(text).rename(index=text, columns=text)
        return plain.rename_axis(index=text, columns=text)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """As pandas's, with LaTeX's special characters escaped unless `escape` is False.

        Examples:
            >>> print(jaxgps.Table({"95% CI": ["1 to 2"]}).to_latex().splitlines()[2])
             & 95\\% CI \\\\
        """
        marks = str.maketrans({} if options.pop("escape", None) is False else _LATEX)
        plain = self._escaped(lambda cell: cell.translate(marks))
        with _needing_the_extra():
            return plain.to_latex(*arguments, **{"multirow": False} | options, escape=False)

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """As pandas's, with Markdown's marks escaped, and a column for each level of the index.

        Examples:
            >>> "a\\\\|b" in jaxgps.Table({"a|b": ["1.10"]}).to_markdown()
            True
        """
        plain = self._escaped(
            lambda cell: re.sub(r"[\\`*_|<>\[\]&~$]", r"\\\g<0>", cell.replace("\n", " "))
        )
        if options.pop("index", True):
            names = [name or " " * (1 + j) for j, name in enumerate(plain.index.names)]
            plain = plain.reset_index(names=names, allow_duplicates=True)
        with _needing_the_extra():
            return plain.to_markdown(
                *arguments, **{"disable_numparse": True} | options, index=False
            )

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As pandas's. Text that a spreadsheet would run gets a leading apostrophe.

        Examples:
            >>> jaxgps.Table({"=1+1": ["2"]}).to_csv(index=False).split()
            ["'=1+1", '2']
        """
        return self._escaped(not_a_formula).to_csv(*arguments, **options)

    def to_excel(self, excel_writer: Any, **options: Any) -> None:
        """As pandas's, but no text becomes a formula or a link.

        Examples:
            >>> jaxgps.Table({"=1+1": ["2"]}).to_excel("table.xlsx")
            >>> pd.read_excel("table.xlsx").columns[-1]
            '=1+1'
        """
        if not isinstance(excel_writer, pd.ExcelWriter):
            own = ("engine", "storage_options", "engine_kwargs")
            how = {name: options.pop(name) for name in own if name in options}
            with _needing_the_extra(), pd.ExcelWriter(excel_writer, **how) as writer:
                return self.to_excel(writer, **options)
        name, book = options.get("sheet_name", "Sheet1"), excel_writer.book
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(name) or book.add_worksheet(name)
            sheet.add_write_handler(str, type(sheet).write_string)
        pd.DataFrame(self).to_excel(excel_writer, **options)
        if excel_writer.engine == "xlsxwriter":
            del sheet.write_handlers[str]
        elif excel_writer.engine == "openpyxl":
            texts = set[str]()
            self._escaped(lambda cell: texts.add(cell) or cell)  # type: ignore[func-returns-value]
            for cell in (cell for row in excel_writer.sheets[name] for cell in row):
                if cell.value in texts:
                    cell.data_type = "s"
        return None
