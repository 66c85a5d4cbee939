"""A file, and the settings for what it leaves open. Light enough for `--help` to import."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class File:
    """A data file for `fit` or `compare`, where its path alone is not enough.

    Attributes:
        path: Text, Excel, Parquet, Feather, Stata, SAS, SPSS or R data, compressed or not.
        encoding: Such as "cp1251".
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        header_row: The row with the column names, from 1.
        skip_footer: How many filled rows at the end to ignore.
        sheet: The Excel sheet, the frame in an RData file, or the file in a zip archive.
        na: Further marks for a missing value: a list for every column, or a dict such as
            {"bmi": 9999, "age": [998, 999]}.

    Examples:
        >>> nhefs.fillna({"gain": 999}).to_csv("nhefs.csv", sep=";", decimal=",", index=False)
        >>> file = jaxgps.File("nhefs.csv", decimal=",", na={"gain": 999})
        >>> fit = jaxgps.fit(file, "gain ~ change", "change ~ age", method="naive", check=False)
        >>> fit.nobs == len(nhefs.dropna(subset=["gain", "change"]))
        True
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_footer: int = 0
    sheet: str | None = None
    na: Sequence[Any] | Mapping[str, Any] = ()


SETTINGS = ("encoding", "delimiter", "decimal", "header_row", "skip_footer", "sheet", "na")
