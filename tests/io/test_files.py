import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgps
from jaxgps._cli.wording import in_flags
from jaxgps._io.files.cells import read_column, to_number
from jaxgps._io.files.header import Request
from jaxgps._io.files.read import read_file

REQUEST = Request("income ~ âge", "âge ~ town + body mass", [], [], [])
CLEAN = pd.DataFrame(
    {
        "income": [1234567.5, -2000.25, np.nan, 12.0],
        "âge": [31.0, 45.5, 28.0, 60.0],
        "town": ["Orléans", "Aix, centre", "Orléans", None],
        "body mass": [70.0, 80.0, 65.0, 90.0],
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def workbook(*sheets):
    def write(file):
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame(["Notes on income"]).to_excel(book, sheet_name="notes")
            for name in sheets:
                CLEAN.to_excel(book, sheet_name=name, startrow=2, startcol=1, index=False)

    return saved(write)


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def read(tmp_path, content, request=REQUEST, **flags):
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_file(jaxgps.File(tmp_path / "data", **flags), request)


def assert_clean(found):
    found = found[CLEAN.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        found.astype({"town": object}).fillna(0), CLEAN.astype({"town": object}).fillna(0)
    )


FORMS = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "old mac lines": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "european thousands": "sep=;\n"
    + EUROPEAN.replace("1234567", "1.234.567").replace("-2000", "−2.000"),
    "spaced thousands": EUROPEAN.replace("1234567", "1\u202f234\u202f567"),
    "quoted thousands": CSV.replace("1234567.5", '"$1,234,567.5"'),
    "title and empty rows": "Income, by town\n\n" + CSV.replace("\n", "\n,,,\n\n"),
    "stray spaces": CLEAN.to_csv(index=False, sep="|").replace("|", " | "),
    "header case": CSV.replace("income,âge,town,body mass", "INCOME,Âge,Town,Body Mass"),
    "missing marks": CLEAN.to_csv(index=False, na_rep="."),
    "NA": CLEAN.to_csv(na_rep="NA"),
    "repeated header": CSV.replace("12.0,", CSV.split("\n")[0] + "\n12.0,"),
    "gzip": gzip.compress(CSV.encode()),
    "excel": workbook("data"),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(data=CSV, README="About", **{"__MACOSX/._data": "?"}),
    "zipped excel": zipped(data=workbook("data")),
    "feather": saved(CLEAN.to_feather),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "parquet": saved(CLEAN.to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


SETTLED = {
    "Line 2: '1.234'.*--decimal": ("income;âge;town;body mass\n1.234;3;a;4\n", {"decimal": ","}),
    "Line 2: '1,234'.*--decimal": ('income,âge,town,body mass\n"1,234",3,a,4\n', {"decimal": "."}),
    "Line 2: column 'income'.*--na '\\?'": (
        "income,âge,town,body mass\n?,1,a,1\n1234,3,a,4\n5,3,a,4\n",
        {"na": ["?"]},
    ),
    "--skip-footer 1": (
        "income,âge,town,body mass\n1234,3,a,4\n1234,3,Total,4\n",
        {"skip_footer": 1},
    ),
    "--encoding": (
        "income,âge,town,body mass\n1234,3,a,4\n".encode("cp850"),
        {"encoding": "cp850"},
    ),
    "--delimiter": ("income:âge:town:body mass\n1234:3:a:4\n", {"delimiter": ":"}),
}


@pytest.mark.parametrize("message", SETTLED)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, message):
    content, flags = SETTLED[message]
    request = Request("income ~ âge", "âge ~ town + `body mass`", [], [], [])
    with pytest.raises(jaxgps.InputError) as refusal:
        read(tmp_path, content, request)
    assert re.search(message, in_flags(str(refusal.value)))
    assert read(tmp_path, content, request, **flags).income.max() == 1234


def test_several_fitting_sheets(tmp_path):
    with pytest.raises(jaxgps.InputError, match=r"'one', 'two'.*sheet='one'"):
        read(tmp_path, workbook("one", "two"))
    assert_clean(read(tmp_path, workbook("one", "two"), sheet="two"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CSV.replace("45.5", "45,5"), "Line 3 has 5 cells"),
        (CSV.replace(".0\n", "%\n"), "'body mass' holds numbers"),
        (CSV.replace("town", "Income"), "no column 'town'"),
        (b"PK\x03\x04 broken", "as Excel"),
        (b"\x89PNG\r\n\x00" + b"x" * 50, "neither text"),
    ],
)
def test_files_that_cannot_be_read(tmp_path, content, message):
    with pytest.raises(jaxgps.InputError, match=message):
        read(tmp_path, content)


def test_stata_value_labels_are_categories_and_say_so(tmp_path):
    frame = pd.DataFrame({"y": [1.5, 2, 3], "t": [4, 5, 6], "g": pd.Categorical(["a", "b", "c"])})
    content = saved(lambda file: frame.to_stata(file, version=118))
    with pytest.warns(jaxgps.JaxgpsWarning, match="value labels"):
        found = read(tmp_path, content, Request("y ~ t", "t ~ g", [], [], []))
    assert found.y.tolist() == [1.5, 2, 3] and found.g.dtype == "category"
    assert read(tmp_path, content, Request("y ~ t", "t ~ I(g)", [], [], [])).g.tolist() == [0, 1, 2]


@pytest.mark.parametrize("version", [5, 8])
def test_sas(tmp_path, version):
    import pyreadstat

    frame = pd.DataFrame({"Y": [1.5, 0, np.nan], "T": [4.0, 5, 6], "G": ["a", "b", ""]})
    pyreadstat.write_xport(frame, str(tmp_path / "data.xpt"), file_format_version=version)
    found = read_file(jaxgps.File(tmp_path / "data.xpt"), Request("y ~ t", "t ~ g", [], [], []))
    np.testing.assert_array_equal(found.y, frame.Y)
    assert found.g.isna().tolist() == [False, False, True]


STYLES = st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", "."), ("", ",")])


def styled(value, style, digits):
    return f"{value:,.{digits}f}".translate({ord(","): style[0], ord("."): style[1]})


@settings(max_examples=300)
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), STYLES, st.integers(0, 5))
def test_a_column_is_read_right_or_refused_never_misread(values, style, digits):
    cells, expected = (
        [styled(v, style, digits) for v in values],
        [float(f"{v:.{digits}f}") for v in values],
    )
    assert [to_number(cell, style[1]) for cell in cells] == expected
    try:
        found = read_column("x", cells, range(len(cells)), "covariate", (), None, set(), False)
    except jaxgps.InputError as error:
        assert "decimal=" in str(error) and digits in (0, 3)
    else:
        assert found.tolist() == expected


@settings(max_examples=200)
@given(st.text(st.sampled_from('yt,;\t"\n 1.5é\x00'), max_size=40))
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, text):
    from samples import quietly

    try:
        with quietly():
            found = read(
                tmp_path_factory.getbasetemp(), "y,t\n" + text, Request("y ~ t", "t", [], [], [])
            )
    except jaxgps.InputError as error:
        assert str(error)
    else:
        assert set(found) == {"y", "t"}


def test_a_missing_code_matches_as_a_number(tmp_path):
    frame = pd.DataFrame({"y": np.float32([1.5, -99.9, -99]), "t": pd.Categorical([1, 9, 2])})
    for content in (frame.to_csv(float_format="%.2f"), saved(frame.to_parquet)):
        found = read(tmp_path, content, Request("y ~ t", "t", [], [], []), na=["-99", "-99.9", "9"])
        assert found.isna().sum().to_dict() == {"y": 2, "t": 1}


def test_a_list_in_another_column_does_not_set_the_decimal_mark(tmp_path):
    with pytest.raises(jaxgps.InputError, match="decimal="):
        read(tmp_path, 'y,t,picks\n"12,500",1,"1,3"\n950,2,2\n', Request("y ~ t", "t", [], [], []))


def test_categories_that_look_alike_get_a_warning(tmp_path):
    with pytest.warns(jaxgps.JaxgpsWarning, match="'Male', 'male.', which look alike"):
        read(tmp_path, "y,t,g\n1,2,Male\n３,4,male.\n", Request("y ~ t", "t ~ g", [], [], []))


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "Омск"), ("gbk", "北京")])
def test_labels_in_another_code_page_warn_and_the_advice_works(encoding, label, tmp_path):
    content, request = (
        f"y,t,g\n1,2,{label}\n".encode(encoding),
        Request("y ~ t", "t ~ g", [], [], []),
    )
    with pytest.warns(jaxgps.JaxgpsWarning, match="garbled, pass encoding="):
        read(tmp_path, content, request)
    assert read(tmp_path, content, request, encoding=encoding).g.tolist() == [label]


FROM_R = Path(__file__).parent / "from_r"


@pytest.mark.parametrize(
    "name", sorted({path.name for path in FROM_R.iterdir()} - {"make.R", "labelled.rds"})
)
def test_files_that_r_wrote(name):
    found = read_file(
        jaxgps.File(FROM_R / name), Request("y ~ t", "t ~ ok + C(g) + note", [], [], [])
    )
    np.testing.assert_array_equal(
        found[["y", "t", "ok"]].to_numpy(float).T,
        [[1.5, np.nan, -2.25, 4], [3, 4, np.nan, 6], [1, 0, np.nan, 1]],
    )
    assert pd.factorize(found.g)[0].tolist() == [0, 1, -1, 0]
    assert found.note.dropna().tolist() == ['say "hi" twice', "two words", "x"]


def test_a_decimal_comma_in_every_row_is_not_taken_for_row_names(tmp_path):
    with pytest.raises(jaxgps.InputError, match="Line 2 has 4 cells"):
        read(tmp_path, "id,y,t\n1,2,5,3\n2,4,5,6\n", Request("y ~ t", "t", [], [], []))


def test_an_archive_of_several_files(tmp_path):
    content = zipped(one="a,b\n1,2\n", two=CSV)
    with pytest.raises(jaxgps.InputError, match=r"holds 'one', 'two'.*sheet="):
        read(tmp_path, content)
    assert_clean(read(tmp_path, content, sheet="two"))


@pytest.mark.parametrize("kind", ["stata", "repeated", "spss", "r"])
def test_a_column_with_some_labels_warns_until_they_are_marked_missing(tmp_path, kind):
    import pyreadstat

    frame = pd.DataFrame({"y": [1.5, 2, 3, 4], "t": [3, 4, 999, 6]})
    path, labels = tmp_path / "data", {999: "Don't know"}
    if kind == "spss":
        pyreadstat.write_sav(frame, str(path), variable_value_labels={"t": labels})
    elif kind == "r":
        path = FROM_R / "labelled.rds"
    else:
        labels |= {3: labels[999]} if kind == "repeated" else {}
        frame.to_stata(path, version=118, value_labels={"t": labels})
    request = Request("y ~ t", "t", [], [], [])
    with pytest.warns(jaxgps.JaxgpsWarning, match='999 "Don\'t know"') as caught:
        read_file(jaxgps.File(path), request)
    assert "--na t=999" in in_flags(str(caught[0].message))
    assert read_file(jaxgps.File(path, na={"t": [3, 999]}), request).t.dropna().tolist() == [4, 6]


@pytest.mark.parametrize("na", [["t=9"], {"T": 9}, {"t": ["9.0"]}])
def test_a_missing_mark_for_one_column(tmp_path, na):
    frame = pd.DataFrame({"y": [9, 1], "t": [2, 9]})
    for content in (frame.to_csv(), saved(frame.to_parquet)):
        found = read(tmp_path, content, Request("y ~ t", "t", [], [], []), na=na)
        assert found.isna().sum().to_dict() == {"y": 0, "t": 1}


def test_a_mark_for_a_column_that_is_not_there(tmp_path):
    with pytest.raises(jaxgps.InputError, match="Did you mean 'income'"):
        read(tmp_path, CSV, na={"incom": 9})
    with pytest.warns(jaxgps.JaxgpsWarning, match="Did you mean 'income'"):
        read(tmp_path, CSV, na=["incom=9"])


@pytest.mark.parametrize("byte", "\x01\x1a\x1f\x7f\x85")
@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_a_control_byte_makes_no_new_category(tmp_path, byte, term):
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"Line 3.*control character"):
        text = f"y,t,g\n1,2,north\n3,4,nor{byte}th\n5,6,south\n"
        found = read(tmp_path, text, Request("y ~ t", f"t ~ {term}", [], [], []))
    assert found.g.tolist() == ["north", "north", "south"]


def test_fit_takes_a_path(tmp_path, data):
    from samples import assert_same, fit

    data[["y", "t", "a", "b", "c"]].to_csv(path := tmp_path / "d.csv", index=False)
    for source in (path, str(path), jaxgps.File(path, decimal=".")):
        assert_same(fit(source), fit(data))
    assert_same(fit(path, exposure="t ~ ."), fit(data))
    assert jaxgps.compare(path, "y ~ t", "t ~ a", methods="naive").nobs.tolist() == [500, 500]
    path.write_text(path.read_text() + "?,1,1,1,1\n")
    with pytest.raises(jaxgps.InputError, match=r"na=\['\?'\].*jaxgps.File"):
        fit(path)


def test_a_stray_byte_does_not_pass_in_silence(tmp_path):
    request, rows = Request("y ~ t", "t ~ g", [], [], []), "y,t,g\n" + "1,2,@\n" * 9
    with pytest.raises(jaxgps.InputError, match="Line 11 holds a byte"):
        read(tmp_path, rows.replace("@", "été").encode() + b"1,2,\xff\xc3\xa9\n", request)
    with pytest.warns(jaxgps.JaxgpsWarning, match="look alike"):
        read(tmp_path, rows.replace("@", "low").encode() + b"1,2,lo\xffw\n", request)
