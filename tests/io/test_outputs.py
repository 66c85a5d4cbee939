"""No output destroys the data, or a file that jaxgps did not write."""

import io
import os
import pickle
import shutil
import stat
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from samples import EXPOSURE, OUTCOME, confounded, fit, imputed

import jaxgps
from jaxgps._cli.main import main

QUICK = {"method": "naive", "check": False}
MODEL = ["--outcome", OUTCOME, "--exposure", EXPOSURE, "--no-check"]
STORED = Path(__file__).parents[1] / "stored"
READ = "data that this fit read"
# The start of a report of 0.2.0, with its style cut short.
OLD_REPORT = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 52rem }
</style>
<title>Dose-response of y to t</title>
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A data file, by a relative path. Its content must be the same after the test."""
    monkeypatch.chdir(tmp_path)
    confounded().to_csv(path := tmp_path / "private-name.csv", index=False)
    before = path.read_bytes()
    yield Path(path.name)
    assert path.read_bytes() == before


def test_no_route_to_the_data_is_written(source, tmp_path, monkeypatch):
    result = fit(source, **QUICK)
    Path("soft").symlink_to(source)
    Path("hard").hardlink_to(source)
    Path("inner").mkdir()
    monkeypatch.chdir("inner")
    for path in (tmp_path / source, f"../{source}", "../soft", "../hard"):
        for write in (result.save, result.report):
            with pytest.raises(jaxgps.InputError, match=READ):
                write(path, overwrite=True)
    result.save(source)  # which is another file, in this folder


def test_data_that_were_edited_or_moved_are_still_known(tmp_path):
    confounded().to_csv(path := tmp_path / "data.csv.gz")
    result = fit(jaxgps.File(path), **QUICK)
    moved = path.rename(tmp_path / "moved")
    confounded(1).to_csv(path)
    for target in (path, moved):
        with pytest.raises(jaxgps.InputError, match=READ):
            result.save(target, overwrite=True)


def test_every_part_of_a_result_knows_every_imputation(tmp_path):
    paths = [tmp_path / f"{number}.csv" for number in range(2)]
    for path, frame in zip(paths, imputed(2), strict=True):
        frame.to_csv(path)
    whole = fit(paths, by="c", **QUICK)
    group = next(iter(whole.groups.values()))
    for result in (whole, group, group.imputations[1]):
        with pytest.raises(jaxgps.InputError, match=READ):
            result.save(paths[1], overwrite=True)


def test_a_stored_result_knows_the_data_but_not_their_path(source, monkeypatch):
    result = fit(source.resolve(), **QUICK)
    pickled, saved = pickle.dumps(result), result.save("a.jaxgps")
    assert b"private-name" not in pickled + zipfile.ZipFile(saved).read("jaxgps.json")
    monkeypatch.setattr("jaxgps._io.inputs._paths_by_fingerprint", {})  # as in a new process
    for copy in (pickle.loads(pickled), jaxgps.load(saved)):
        with pytest.raises(jaxgps.InputError, match=READ):
            copy.save(source, overwrite=True)
        with pytest.raises(jaxgps.InputError, match=READ):
            copy.table().to_csv(source)
        copy.save(saved)


@pytest.mark.parametrize("form", ["csv", "excel", "html", "json", "latex", "markdown", "pickle"])
def test_a_table_never_replaces_the_data(source, form):
    result = fit(source, **QUICK)
    for table in (result.table().iloc[:2], result.baseline()):
        with pytest.raises(jaxgps.InputError, match=READ):
            getattr(table, f"to_{form}")(source)
    with pytest.raises(jaxgps.InputError, match=READ):
        table.to_csv(path_or_buf=source, mode="a")


def test_a_table_replaces_another_file_whole_or_not_at_all(tmp_path):
    table, path = jaxgps.Table({"dose": ["≥ 1"]}), tmp_path / "table.csv"
    path.write_text("earlier\n")
    with pytest.raises(UnicodeEncodeError):
        table.to_csv(path, encoding="ascii")
    table.to_csv(path, mode="a", index=False)
    assert path.read_text(encoding="utf-8").split("\n") == ["earlier", "dose", "≥ 1", ""]
    with pd.ExcelWriter(book := tmp_path / "table.xlsx") as writer:
        table.to_excel(writer)
    table.to_excel(book, sheet_name="new")
    assert list(pd.read_excel(book, None)) == ["new"]


@pytest.mark.parametrize("content", ["notes", "<!doctype html><title>Dose-response of mine", "zip"])
@pytest.mark.parametrize("output", ["save", "report"])
def test_another_programs_file_needs_overwrite(tmp_path, content, output):
    (path := tmp_path / "mine").write_text(content)
    if content == "zip":
        shutil.copy(STORED / "fit-1.jaxgps", path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("notes.txt", "mine")
    before, write = path.read_bytes(), getattr(fit(confounded(), **QUICK), output)
    with pytest.raises(jaxgps.InputError, match="overwrite=True"):
        write(path)
    with pytest.raises(jaxgps.InputError, match="True or False"):
        write(path, overwrite="no")
    assert path.read_bytes() == before


def test_empty_files_and_those_of_any_release_are_replaced(tmp_path):
    result = fit(confounded(), **QUICK)
    (empty := tmp_path / "empty").touch()
    (old_report := tmp_path / "old.html").write_text(OLD_REPORT)
    old_result = shutil.copyfile(STORED / "fit-1.jaxgps", tmp_path / "old.jaxgps")
    for path in (empty, old_report, old_result, result.report(tmp_path / "new.html"), empty):
        assert jaxgps.load(result.save(path)).nobs == 500


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path, mode):
    (path := tmp_path / "notes").write_text("notes")
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to(path)
    fit(confounded(), **QUICK).save(link, overwrite=True)
    assert jaxgps.load(path).nobs == 500 and link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_pipe_is_not_taken_for_an_empty_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(jaxgps.InputError, match="ordinary file"):
        fit(confounded(), **QUICK).save(pipe, overwrite=True)


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("fit", "--save private-name.csv", "This command reads"),
        ("fit", "--report link.png --overwrite", "This command reads"),
        ("fit", "--plot link.png", "This command reads"),
        ("compare", "--plot link.png", "This command reads"),
        ("fit", "--save a --report ./a --overwrite", "--save and --report would both"),
        ("fit", "--save a.png --plot a.png", "--save and --plot would both"),
        ("fit", "--report notes", "pass --overwrite to"),
        ("fit", "--overwrite", "--save"),
    ],
)
def test_a_command_refuses_before_it_fits(source, monkeypatch, capsys, command, flags, message):
    Path("link.png").symlink_to(source)
    Path("notes").write_text("notes")
    monkeypatch.setattr(f"jaxgps.{command}", None, raising=False)
    assert main([command, str(source), *MODEL, *flags.split()]) == 1
    assert message in capsys.readouterr().err


def test_a_command_overwrites_on_request_but_never_the_data(source, monkeypatch, capsys):
    Path("notes").write_text("notes")
    Path("link.png").symlink_to(source)
    Path("a.png").touch(0o600)
    flags = [*MODEL, "--method=naive", "--overwrite", "--save"]
    assert main(["fit", str(source), *flags, "notes", "--plot=a.png"]) == 0
    assert stat.S_IMODE(Path("a.png").stat().st_mode) == 0o600
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(source.read_bytes())))
    assert main(["fit", "-", *flags, str(source)]) == 1
    assert main(["show", "notes", "--plot=link.png"]) == 1
    assert capsys.readouterr().err.count(READ) == 2
