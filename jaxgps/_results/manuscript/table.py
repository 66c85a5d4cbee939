"""`Table`: a frame of text for print, and how its numbers are written."""

import contextlib
import math
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import JaxgpsError
from jaxgps._results.manuscript.writers import with_guarded_writers

_DIGIT_IN_AN_ERROR = 3  # the last digit shown is at most this fraction of one: a judgement
_NOTE_GAP, _WIDEST_COLUMN = 2, 60  # in a sheet: rows past the table's length, and characters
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
    "≥": r"$\geq$",  # which, like the minus sign, pdfLaTeX lacks in text
    "−": "$-$",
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


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<>\[\]&~$]", r"\\\g<0>", text.replace("\n", " "))


@contextlib.contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise JaxgpsError(f"{error} The extra jaxgps[tables] has what tables need.") from None


@with_guarded_writers
class Table(pd.DataFrame):
    """A pandas frame of text, from `Fit.table` or `Fit.baseline`.

    `to_excel`, `to_html`, `to_latex`, `to_markdown` and `to_csv` are pandas's, but write every
    label as plain text, whatever characters it has. `attrs["note"]` is a footnote for the table,
    which `to_excel`, `to_latex` and `to_markdown` put beneath it if given `note=True`.
    No writer replaces a file that the fit read, and a failed write leaves an earlier file whole.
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

    def _for_print(self, escape: Callable[[str], str]) -> pd.DataFrame:
        """Escaped, and with the doses as they would be typed."""
        return self._escaped(escape).rename(lambda v: f"{v:.12g}" if isinstance(v, float) else v)

    def _with_note(
        self,
        written: str | None,
        escape: Callable[[str], str],
        buf: Any,
        encoding: str | None = None,
    ) -> str | None:
        """After the table, which pandas has returned or else written to `buf`."""
        if not (note := self.attrs.get("note")):
            return written
        if written is not None:
            return f"{written.rstrip()}\n\n{escape(note)}\n"
        text = f"\n\n{escape(note)}\n"
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            with Path(buf).expanduser().open("a", encoding=encoding or "utf-8") as file:
                file.write(text)
        return None

    def to_latex(self, buf: Any = None, *, note: bool = False, **options: Any) -> Any:
        """As pandas's, with LaTeX's special characters escaped unless `escape` is False.

        Examples:
            >>> print(jaxgps.Table({"95% CI": ["1 to 2"]}).to_latex().splitlines()[2])
             & 95\\% CI \\\\
        """
        marks = str.maketrans({} if options.pop("escape", None) is False else _LATEX)
        escape = operator.methodcaller("translate", marks)
        with _needing_the_extra():
            plain = self._for_print(escape)
            text = plain.to_latex(buf, **{"multirow": False} | options, escape=False)
        return self._with_note(text, escape, buf, options.get("encoding")) if note else text

    def to_markdown(self, buf: Any = None, *, note: bool = False, **options: Any) -> Any:
        """As pandas's, with Markdown's marks escaped, and a column for each level of the index.

        Examples:
            >>> "a\\\\|b" in jaxgps.Table({"a|b": ["1.10"]}).to_markdown()
            True
        """
        plain = self._for_print(_in_markdown)
        if options.pop("index", True):
            names = [name or " " * (1 + j) for j, name in enumerate(plain.index.names)]
            plain = plain.reset_index(names=names, allow_duplicates=True)
        with _needing_the_extra():
            text = plain.to_markdown(buf, **{"disable_numparse": True} | options, index=False)
        return self._with_note(text, _in_markdown, buf) if note else text

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As pandas's. Text that a spreadsheet would run gets a leading apostrophe.

        Examples:
            >>> jaxgps.Table({"=1+1": ["2"]}).to_csv(index=False).split()
            ["'=1+1", '2']
        """
        return self._escaped(not_a_formula).to_csv(*arguments, **options)

    def _fit_columns(self, writer: pd.ExcelWriter, name: str, first: int, index: bool) -> None:
        levels = [(v, self.index.get_level_values(j)) for j, v in enumerate(self.index.names)]
        parts = levels * index + [*self.items()]
        for place, (head, cells) in enumerate(parts, first):
            width = min(max(len(str(each)) for each in (head, *cells)) + 2, _WIDEST_COLUMN)
            if writer.engine == "xlsxwriter":
                writer.sheets[name].set_column(place, place, width)
            elif writer.engine == "openpyxl":
                letter = writer.sheets[name].cell(1, place + 1).coordinate[:-1]
                writer.sheets[name].column_dimensions[letter].width = width

    def to_excel(self, excel_writer: Any, *, note: bool = False, **options: Any) -> None:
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
                return self.to_excel(writer, note=note, **options)
        name, book = options.get("sheet_name", "Sheet1"), excel_writer.book
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(name) or book.add_worksheet(name)
            sheet.add_write_handler(str, type(sheet).write_string)
        pd.DataFrame(self).to_excel(excel_writer, **options)
        if footnote := self.attrs.get("note", "") * note:
            place = {"startrow": options.get("startrow", 0) + len(self) + _NOTE_GAP}
            place["startcol"] = options.get("startcol", 0)
            bare = {"sheet_name": name, "index": False, "header": False}
            pd.DataFrame([footnote]).to_excel(excel_writer, **place, **bare)
        self._fit_columns(
            excel_writer, name, options.get("startcol", 0), options.get("index", True)
        )
        if excel_writer.engine == "xlsxwriter":
            del sheet.write_handlers[str]
        elif excel_writer.engine == "openpyxl":
            texts = {footnote}
            self._escaped(lambda cell: texts.add(cell) or cell)  # type: ignore[func-returns-value]
            for cell in (cell for row in excel_writer.sheets[name] for cell in row):
                if cell.value in texts:
                    cell.data_type = "s"
        return None
