import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import pandas as pd
import pytest

import jaxgps
from jaxgps import simulation

SCENARIO = simulation.Scenario(n=200)
OPTIONS = {"methods": ["naive/bootstrap"], "datasets": 2500, "reference_datasets": 100}


@pytest.fixture(scope="module")
def expected():
    return simulation.run(SCENARIO, **OPTIONS)


def wait_for_a_chunk(folder):
    for _ in range(20_000):
        if list(folder.glob("*.npz")):
            return
        time.sleep(0.005)
    raise TimeoutError("no chunk was saved")


def test_a_killed_run_resumes_to_the_same_results(tmp_path, expected):
    call = f"run({SCENARIO!r}, folder={str(tmp_path)!r}, **{OPTIONS!r})"
    code = f"from jaxgps.simulation import *; {call}"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            wait_for_a_chunk(tmp_path)
        finally:
            process.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert 0 < len(saved) < 21
    pd.testing.assert_frame_equal(simulation.run(SCENARIO, folder=tmp_path, **OPTIONS), expected)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in saved.items())

    next(iter(saved)).write_bytes(b"PK\x03\x04 cut short")
    with pytest.warns(jaxgps.JaxgpsWarning, match="damaged"):
        pd.testing.assert_frame_equal(
            simulation.run(SCENARIO, folder=tmp_path, **OPTIONS), expected
        )


def test_a_folder_of_format_1_resumes_and_other_runs_are_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "run-1", tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    options = {"methods": ["naive"], "datasets": 5, "reference_datasets": 5}
    fresh = simulation.run(SCENARIO, **options)
    pd.testing.assert_frame_equal(simulation.run(SCENARIO, folder=folder, **options), fresh)
    with pytest.raises(jaxgps.InputError, match=r"another configuration \('seed'\)"):
        simulation.run(SCENARIO, folder=folder, seed=1, **options)
    with pytest.raises(jaxgps.InputError, match="holds other files"):
        simulation.run(SCENARIO, folder=tmp_path, **options)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    (folder / "run.json").write_text(json.dumps({"format": 2, "configuration": {}}))
    with pytest.raises(jaxgps.InputError, match="newer jaxgps"):
        simulation.run(SCENARIO, folder=folder, **options)


def test_scenarios_that_are_drawn_together_give_what_each_gives_alone(tmp_path):
    options = {"methods": ["naive"], "datasets": 5, "reference_datasets": 5}
    scenarios = [simulation.Scenario(n=200, r2=r2) for r2 in (0.1, 0.4)]
    together = simulation.run(scenarios, folder=tmp_path, **options)
    alone = pd.concat([simulation.run(each, **options) for each in scenarios], ignore_index=True)
    pd.testing.assert_frame_equal(together, alone.assign(scenario=[0, 0, 1, 1]), rtol=1e-9, atol=0)
    (tmp_path / "1-0-0.npz").unlink()
    resumed = simulation.run(scenarios, folder=tmp_path, **options)
    pd.testing.assert_frame_equal(resumed, together, check_exact=True)


def test_a_changed_generator_is_another_configuration(tmp_path):
    def run(slope):
        def generate(key):
            z, t, noise = jax.random.normal(key, (3, 50))
            return {"z": z, "t": t, "y": slope * t + noise}

        design = simulation.Design(generate, {"Intercept": 0, "t": 1})
        return simulation.run(design, ["naive"], datasets=3, reference_datasets=0, folder=tmp_path)

    pd.testing.assert_frame_equal(run(1), run(1))
    with pytest.raises(jaxgps.InputError, match="'scenarios'"):
        run(1.01)


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(tmp_path, expected):
    from distributed import Client, LocalCluster

    addresses = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Client(cluster) as client,
    ):
        victim, left = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            wait_for_a_chunk(tmp_path)
            os.kill(victim, signal.SIGKILL)
            left.append(21 - len(list(tmp_path.glob("*.npz"))))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        found = simulation.run(SCENARIO, client=client, folder=tmp_path, **OPTIONS)
        killer.join()
    assert left[0] > 0
    pd.testing.assert_frame_equal(found, expected)


def test_a_run_with_clusters_that_was_begun_uncorrected_goes_on_so(tmp_path, monkeypatch):
    def generate(key):
        z, t, noise = jax.random.normal(key, (3, 200))
        return {"z": z, "t": t, "y": t + noise, "cluster": jax.numpy.arange(200) // 10}

    def run(**more):
        design = simulation.Design(generate, {"Intercept": 0, "t": 1})
        return simulation.run(design, ["weighted"], datasets=3, reference_datasets=0, **more)

    with monkeypatch.context() as as_in_0_1_0:
        as_in_0_1_0.setattr("jaxgps.simulation._run._with_corrections", lambda plan: plan)
        begun = run(folder=tmp_path)
    next(tmp_path.glob("*.npz")).unlink()
    pd.testing.assert_frame_equal(run(folder=tmp_path), begun)
    assert (run()["mean_se"] != begun["mean_se"]).all()
