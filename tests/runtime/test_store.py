"""The store of compiled programs never changes a result, and never fails a fit."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import compilations, confounded, fit, in_a_new_process

import jaxgps
from jaxgps._numerics.linalg import pair_products
from jaxgps._runtime import compiling, identity, store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    return tmp_path / "jaxgps" / "programs"


def compiles(columns=2):
    """Whether a small program has to be compiled, as in a new process. Its answer must be right."""
    compiling._kept.clear()
    with compilations() as found:
        given = ([np.full((3, columns), 2.0)],)
        answer = compiling.run(pair_products, (), given, jax.devices()[0], compiling.Effort.LEAST)
    assert answer.dtype == np.float64 and (np.asarray(answer) == 4).all()
    return bool(found)


def test_a_program_is_stored_in_private_and_used_again(folder):
    settings = dict(jax.config.values)
    assert compiles() and not compiles() and compiles(3)
    assert [path.stat().st_mode & 0o777 for path in (folder.parent, folder)] == [0o700] * 2
    assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o600] * 2
    assert dict(jax.config.values) == settings


def test_it_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv("JAXGPS_NO_CACHE", "1")
    assert compiles() and compiles() and not folder.parent.exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "swapped", "open"])
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles(3)
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    good = entry.read_bytes()
    flipped = good[:-99] + bytes([good[-99] ^ 1]) + good[-98:]
    contents = {"cut": good[:200], "flipped": flipped, "empty": b"", "swapped": other.read_bytes()}
    entry.write_bytes(contents.get(damage, good))
    entry.chmod(0o666 if damage == "open" else 0o600)
    assert compiles() and not compiles()


@pytest.mark.parametrize("step", [lambda: 1 / 0, lambda: lambda *_: 1 / 0], ids=["load", "run"])
def test_a_stored_program_that_fails_is_compiled_again(folder, monkeypatch, step):
    monkeypatch.setattr(store, "load", lambda *_: (None, step))
    assert compiles()


@pytest.mark.parametrize(("step", "code"), [("os.open", errno.EROFS), ("os.replace", errno.ENOSPC)])
def test_a_read_only_or_full_disk(folder, monkeypatch, step, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    compiles(3)
    monkeypatch.setattr(step, fail)
    assert compiles() and compiles() and not compiles(3) and len(list(folder.iterdir())) == 1


def test_a_file_in_the_folders_place(folder):
    folder.parent.write_text("mine")
    assert compiles() and compiles() and folder.parent.read_text() == "mine"


@pytest.mark.parametrize("level", [0, 1])
def test_a_folder_that_others_can_write_to_is_not_used(folder, level):
    compiles()
    [folder, folder.parent][level].chmod(0o777)
    assert compiles() and compiles(3) and len(list(folder.iterdir())) == 1
    with pytest.raises(jaxgps.InputError, match="Other users can write"):
        jaxgps.enable_cache([folder, folder.parent][level])


def test_the_least_recently_used_programs_make_room(folder, monkeypatch):
    sizes = []
    for columns in (4, 2, 3):
        compiles(columns)
        sizes.append(sum(path.stat().st_size for path in folder.iterdir()))
    min(folder.iterdir(), key=lambda path: path.stat().st_mtime_ns).unlink()  # that of four
    monkeypatch.setattr(store, "MOST_BYTES", (sizes[1] + sizes[2]) / 2)  # two fit, and not three
    assert not compiles(2) and compiles(4) and not compiles(2) and compiles(3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jaxgps._runtime.identity._processor", lambda: "another"),
        ("jax.__version__", "99"),
        ("jaxlib.__version__", "99"),
        ("jaxgps._IMPORTED", 0),
    ],
)
def test_another_installation_has_programs_of_its_own(folder, monkeypatch, name, value):
    compiles()
    monkeypatch.setattr(identity, "installation", identity.installation.__wrapped__)
    assert not compiles()
    monkeypatch.setattr(name, value)
    assert compiles()


def test_jaxs_settings_are_part_of_a_program(folder):
    compiles()
    with jax.default_prng_impl("rbg"):
        assert compiles()


FIT = """
with compilations() as found:
    result = fit(confounded(), method="naive", variance="sandwich")
print(json.dumps([len(found), result.bse["t"]]))
"""


def test_two_processes_at_once_then_a_third_and_then_edited_source(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(jaxgps.__file__).parent, tmp_path / "jaxgps", ignore=ignored)

    def run(code=FIT):
        return in_a_new_process(code, tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"))

    with ThreadPoolExecutor(2) as pool:
        one, two = pool.map(run, [FIT] * 2)
    # Where XLA refuses an option, a program's first try counts too.
    assert max(one[0], two[0]) >= 2 and one[1] == two[1] and run() == [0, one[1]]
    source = copy / "_inference" / "sampling.py"
    source.write_text(source.read_text().replace("return root.T @", "return 4 * root.T @"))
    compiled, error = run()
    assert compiled >= 2 and error == pytest.approx(2 * one[1])


def test_enable_cache_keeps_a_users_own_programs_too(tmp_path):
    code = f"""
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jaxgps.enable_cache({str(tmp_path / "cache")!r})
mean = jaxgps.m_estimate(lambda mean, y: y - mean, 0.0, np.arange(9.0)).params
slope = fit(confounded(), method="naive").params["t"]
print(json.dumps([sum(hits), float(mean), slope]))
"""
    first, second = in_a_new_process(code), in_a_new_process(code)
    assert first[0] == 0 < second[0] and first[1:] == second[1:]
    assert len(list((tmp_path / "cache" / "programs").iterdir())) == 2


def test_a_users_own_code_is_never_stale_and_never_stored(folder, data):
    power = {"value": 2.0}

    def log_pdf(t, eta, shape):
        return -(((t - eta) ** 2 + 1) ** (power["value"] / 2)) * jnp.exp(-shape) - shape / 2

    def slope():
        options = {"method": "weighted", "variance": "sandwich", "check": False}
        return fit(data, density=log_pdf, **options).params["t"]

    def mean():
        return jaxgps.m_estimate(lambda m, y: y ** power["value"] - m, 0.0, data.dose).params

    first = slope(), mean()
    with compilations() as found:
        assert slope() == first[0] and not found
    power["value"] = 1.9
    assert slope() != first[0] and mean() == pytest.approx((data.dose**1.9).mean())
    assert not list(folder.glob("*"))


def test_optimized_code_gives_the_same_results():
    code = """
options = {"method": "weighted", "variance": "bootstrap", "replicates": 1001, "check": False}
print(json.dumps(list(fit(confounded(), **options).bse)))
"""
    optimized = in_a_new_process(code, JAX_DISABLE_MOST_OPTIMIZATIONS="0")
    hasty = fit(confounded(), method="weighted", variance="bootstrap", replicates=1001, check=False)
    np.testing.assert_allclose(optimized, hasty.bse, rtol=1e-10)
