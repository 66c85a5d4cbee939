"""The binary formats: how each is recognised, and the library that loads it."""

import io
import re
import tempfile
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_HEAD_BYTES = 200  # enough for every format's mark


class Loaded(NamedTuple):
    """A table whose columns have types."""

    frame: pd.DataFrame  # with the codes of labelled columns
    labels: Mapping[Hashable, Mapping[float, str]]  # for each column, its values' labels
    variable_labels: Mapping[Hashable, str | None] | None = None  # and its own


class Format(NamedTuple):
    """A kind of file. From its content and encoding, `load` gives a table, or several by name."""

    name: str  # as messages call it
    mark: bytes  # a pattern for its first bytes
    load: Callable[[bytes, str | None], Loaded | dict[str, Loaded]]
    needs: str  # the packages to install
    settings: frozenset[str] = frozenset()  # those of `File` that apply


def _excel(content: bytes, _: str | None) -> dict[str, Loaded]:
    """Bare cells, among which the header is still to be found."""
    file = io.BytesIO(content)
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    return {name: Loaded(cells, {}) for name, cells in sheets.items()}


def _with_index(frame: pd.DataFrame) -> Loaded:
    return Loaded(frame.reset_index(drop=not any(frame.index.names)), {})


def _arrow(content: bytes, _: str | None) -> Loaded:
    import pyarrow
    from pyarrow import feather

    if content.startswith(b"\xff"):
        return _with_index(pyarrow.ipc.open_stream(content).read_pandas())
    return _with_index(feather.read_feather(io.BytesIO(content)))


def _readstat(kind: str, content: bytes, encoding: str | None = None) -> Loaded:
    import pyreadstat

    # Older releases of pyreadstat open only paths.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(content)
        options = {"encoding": encoding} if encoding else {}
        frame, facts = getattr(pyreadstat, f"read_{kind}")(str(path), **options)
    return Loaded(frame, facts.variable_value_labels, facts.column_names_to_labels)


def _stata(content: bytes, _: str | None) -> Loaded:
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        frame, own = reader.read(), reader.variable_labels()
    try:
        named = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
    except ValueError:  # pandas cannot apply labels that repeat
        try:
            return Loaded(frame, _readstat("dta", content).labels, own)
        except ImportError:
            return Loaded(frame, {}, own)
    labels = {}
    for name, values in named.items():
        firsts = values.dropna().drop_duplicates()
        labels[name] = {frame[name][i]: v for i, v in firsts.items() if isinstance(v, str)}
    return Loaded(frame, labels, own)


def _sas(content: bytes, encoding: str | None) -> Loaded:
    layout = "xport" if content.startswith(b"HEADER") else "sas7bdat"
    encoding = encoding or "latin-1"
    with pd.read_sas(
        io.BytesIO(content), format=layout, encoding=encoding, iterator=True
    ) as reader:
        frame = reader.read()
        if layout == "xport":
            own = [each["label"].decode(encoding, "replace") for each in reader.fields]
            frame = frame.replace(16.0**-65, 0.0)  # as pandas reads this format's zero
        else:
            own = [each.label for each in reader.columns]
    return Loaded(frame, {}, dict(zip(frame.columns, own, strict=True)))


class _Labelled(NamedTuple):
    """A column of R's package haven."""

    values: np.ndarray  # the codes
    labels: dict[float, str]  # what some of them mean


def _r_column(values: object) -> object:
    if isinstance(values, np.ndarray) and values.ndim > 1:  # as scale() leaves a column
        values = values[:, 0] if values.shape[1] == 1 else np.full(len(values), "matrix")
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return pd.Series(values, dtype=object) if isinstance(values, list) else values


def _r_object(value: Any, attributes: Mapping[str, Any]) -> object:
    """Any object with a class. Tibbles, data tables and the like are all data frames."""
    classes = set(attributes["class"])
    if "data.frame" in classes:
        columns = {str(name): getattr(each, "values", each) for name, each in value.items()}
        frame = pd.DataFrame(
            {k: _r_column(v) for k, v in columns.items() if not isinstance(value[k], dict | Loaded)}
        )
        return Loaded(frame, {k: v.labels for k, v in value.items() if isinstance(v, _Labelled)})
    if "factor" in classes:
        codes, levels = np.ma.filled(getattr(value, "values", value), 0) - 1, attributes["levels"]
        named = ["NA" if level is None else str(level) for level in levels]
        return pd.Categorical.from_codes(codes, named, "ordered" in classes)
    if classes & {"Date", "POSIXct"}:
        unit = "D" if "Date" in classes else "s"
        return pd.to_datetime(_r_column(value), unit=unit, errors="coerce").to_numpy()
    if "integer64" in classes:  # whole numbers in the bits of doubles
        return np.ma.masked_equal(np.asarray(value, np.float64).view(np.int64), -(2**63))
    if hasattr(labels := attributes.get("labels", ()), "coords"):
        texts = next(iter(labels.coords.values())).values.tolist()
        return _Labelled(value, dict(zip(labels.values.tolist(), texts, strict=True)))
    return value


class _EveryClass(dict):
    """rdata's table of constructors, with the same one for every class."""

    def get(self, name: object, default: object = None) -> Callable[..., object]:
        return _r_object


def _r(content: bytes, encoding: str | None) -> Loaded | dict[str, Loaded]:
    import rdata

    extension = ".rda" if content.startswith(b"RD") else ".rds"
    found = rdata.conversion.convert(
        rdata.parser.parse_data(content, extension=extension),
        _EveryClass(),
        default_encoding=encoding or "utf-8",
    )
    if isinstance(found, Loaded):
        return found
    named = found.items() if isinstance(found, dict) else ()
    if not (frames := {str(name): each for name, each in named if isinstance(each, Loaded)}):
        raise ValueError("it holds no data frame")
    return frames


_ENCODING = frozenset({"encoding"})
EXCEL = Format(
    "Excel",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    _excel,
    "openpyxl xlrd",
    frozenset({"sheet", "header_row", "skip_footer"}),
)
_STATA = Format("Stata", rb"<stata_dta>", _stata, "pandas")
_FORMATS = (
    EXCEL,
    _STATA,
    Format(
        "Parquet", rb"PAR1", lambda c, _: _with_index(pd.read_parquet(io.BytesIO(c))), "pyarrow"
    ),
    Format("Feather", rb"ARROW1|FEA1|\xff{4}", _arrow, "pyarrow"),
    Format(
        "SAS",
        rb"HEADER RECORD\*+LIBV8",
        lambda content, encoding: _readstat("xport", content, encoding),
        "pyreadstat",
        _ENCODING,
    ),
    Format("SAS", rb"HEADER RECORD\*|.{12}\xc2\xea\x81\x60", _sas, "pandas", _ENCODING),
    Format("SPSS", rb"\$FL[23]", lambda c, e: _readstat("sav", c, e), "pyreadstat", _ENCODING),
    Format("SPSS", rb".{40}ASCII SPSS PORT", lambda c, _: _readstat("por", c), "pyreadstat"),
    Format(
        "R",
        rb"RD[XA][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n",
        _r,
        "rdata",
        _ENCODING | {"sheet"},
    ),
)


def format_of(content: bytes, name: str) -> Format | None:
    """None for text."""
    marked = (each for each in _FORMATS if re.match(each.mark, content[:_HEAD_BYTES], re.DOTALL))
    return next(marked, _STATA if name.lower().endswith(".dta") else None)
