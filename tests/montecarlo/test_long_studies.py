"""Failures, timeouts, interruptions and clusters. Every cluster here is our own, on loopback."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from fgnav import io
from fgnav.errors import InputError, NoAnswerError
from fgnav.montecarlo import Campaign, Metric, Scenario

STUDY = """
import os, time
from functools import cache
from fgnav.montecarlo import Scenario
from {name}_helper import VALUE

@cache
def world(seed, *, delay=0.0):
    time.sleep(delay)
    return seed

def quick(seed):
    return {{"value": VALUE}}

def stuck(seed):
    time.sleep(600 * (seed == 1 and not os.path.exists(r"{folder}/repaired")))
    return {{"value": VALUE}}

def fatal(seed):
    with open(r"{folder}/deaths", "a") as file:
        file.write("x")
    os._exit(1)

STUDY = Scenario(world, {{"stuck": stuck, "quick": quick, "fatal": fatal}})
"""


@pytest.fixture
def study(tmp_path, monkeypatch, request):
    """The name of a scenario whose two files lie in the working folder alone."""
    name = f"study_{request.node.originalname}"
    (tmp_path / f"{name}.py").write_text(STUDY.format(name=name, folder=tmp_path))
    (tmp_path / f"{name}_helper.py").write_text("VALUE = 7\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    return f"{name}:STUDY"


def own_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **options,
    )


@pytest.fixture(scope="module")
def cluster():
    """It starts before any study is written, and elsewhere."""
    with own_cluster(1) as running:
        yield running


def failed(summary):
    return {name: [f["seed"] for f in m["failed"]] for name, m in summary["methods"].items()}


def test_a_timeout_costs_only_its_method_and_can_be_retried(fgnav, study, tmp_path):
    arguments = (
        "bench",
        study,
        "--runs",
        3,
        "--methods",
        "stuck,quick",
        "--jobs",
        1,
        "--no-report",
    )
    code, _, errors = fgnav(*arguments, "--timeout", 2)
    assert code == 0 and "stuck failed on seed 1: it took more than 2 s" in errors
    (tmp_path / "repaired").touch()
    for more, expected in (((), [1]), (("--retry-failed",), []), ((), [])):
        assert fgnav(*arguments, *more)[0] == 0
        assert failed(io.read_summary("out/summary.json")) == {"stuck": expected, "quick": []}
    assert Path("out/runs.jsonl").read_text().count("\n") == 7


def test_a_world_that_takes_too_long_fails_all_methods(study):
    options = {"runs": 1, "methods": ["stuck", "quick"], "parameters": {"delay": 600.0}}
    summary = Campaign(study, timeout=0.2, **options).run()
    assert failed(summary) == {"stuck": [0], "quick": [0]} and "world" in summary["warnings"][1]
    with pytest.raises(InputError, match="timeout"):
        Campaign(study, timeout=0, **options)


def test_a_method_that_kills_its_worker_is_tried_twice(study, tmp_path):
    summary = Campaign(study, runs=1, methods=["quick", "fatal"]).run()
    assert failed(summary) == {"quick": [], "fatal": [0]}
    assert (tmp_path / "deaths").read_text() == "xx"


def test_a_users_files_reach_the_workers_in_their_latest_version(cluster, study, tmp_path):
    for value, timeout in ((7, None), (8, 2)):
        next(tmp_path.glob("*_helper.py")).write_text(f"VALUE = {value}\n")
        methods = ["stuck", "quick"] if timeout else ["quick"]
        campaign = Campaign(study, runs=2, methods=methods, timeout=timeout)
        summary = campaign.run(scheduler=cluster.scheduler_address)
        assert summary["methods"]["quick"]["value"] == value
    assert failed(summary) == {"stuck": [1], "quick": []}


def test_no_workers_and_a_lost_scheduler_are_one_line_each(fgnav, study):
    with own_cluster(0, processes=False, protocol="tcp://") as empty:
        address = empty.scheduler_address
        code, _, errors = fgnav("bench", study, "--scheduler", address, "--wait", 0)
        assert code == 3 and "no workers" in errors and errors.count("\n") == 1
        closing = threading.Timer(2, empty.close)
        closing.start()
        with pytest.raises(NoAnswerError, match="is lost"):
            Campaign(study, runs=2).run(scheduler=address)
        closing.join()


def test_ctrl_c_works_while_waiting(study, tmp_path):
    with own_cluster(0, processes=False, protocol="tcp://") as empty:
        command = [sys.executable, "-m", "fgnav", "bench", study, "--no-report", "--wait", "inf"]
        command += ["--scheduler", empty.scheduler_address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                while not empty.scheduler.tasks and process.poll() is None:
                    threading.Event().wait(0.05)
                os.kill(process.pid, signal.SIGINT)
                errors = process.communicate(timeout=60)[1]
            finally:
                process.kill()
    assert process.returncode == 130 and "Traceback" not in errors
    assert io.read_summary(tmp_path / "out" / "summary.json")["interrupted"]


def scenario_of(table, broken):
    """Method m gives `table[m][seed]` times the swept gain, unless (m, seed) is broken."""

    def method(index):
        def run(world):
            if (index, world[0]) in broken:
                raise OSError("the disk is not mounted")
            return {"value": Metric(np.multiply(table[index][world[0]], world[1]))}

        return run

    return Scenario(
        lambda seed, *, gain=1.0: (seed, gain), {f"m{i}": method(i) for i in range(len(table))}
    )


@st.composite
def studies(draw):
    methods, runs, steps = (draw(st.integers(1, most)) for most in (3, 5, 3))
    series = st.lists(st.floats(-100, 100), min_size=steps, max_size=steps)
    table = [[draw(series) for _ in range(runs)] for _ in range(methods)]
    broken = draw(st.sets(st.tuples(st.integers(0, methods - 1), st.integers(0, runs - 1))))
    gains = draw(st.lists(st.sampled_from([0.5, 1.0, 3.0]), min_size=1, unique=True))
    return table, broken, {"runs": runs, "sweep": {"gain": gains}}


def figures(summary):
    return {
        name: (m.get("value"), m["runs"], m["failed"]) for name, m in summary["methods"].items()
    }


@given(studies())
def test_the_figures_are_those_of_the_runs_that_did_not_fail(drawn):
    table, broken, options = drawn
    gains, summary = (
        options["sweep"]["gain"],
        Campaign(scenario_of(table, broken), **options).run(jobs=1),
    )
    for index, rows in enumerate(table):
        good, found = (
            [r for seed, r in enumerate(rows) if (index, seed) not in broken],
            summary["methods"][f"m{index}"],
        )
        assert found["failures"] == (len(rows) - len(good)) * len(gains)
        if good:
            assert found["value"] == pytest.approx(np.mean(good) * np.mean(gains), abs=1e-9)


@given(studies(), st.floats(0, 1))
def test_a_file_cut_anywhere_resumes_and_retries_to_the_same_figures(drawn, share):
    table, broken, options = drawn
    flawed, repaired = scenario_of(table, broken), scenario_of(table, ())
    with tempfile.TemporaryDirectory() as folder:
        whole, runs = (
            Campaign(flawed, folder=folder, **options).run(jobs=1),
            Path(folder, "runs.jsonl"),
        )
        runs.write_bytes(runs.read_bytes()[: int(share * runs.stat().st_size)])
        assert figures(Campaign(flawed, folder=folder, **options).run(jobs=1)) == figures(whole)
        kept, again = (
            runs.read_bytes(),
            Campaign(repaired, folder=folder, retry_failed=True, **options),
        )
        assert again.remaining == len({seed for _, seed in broken}) * len(options["sweep"]["gain"])
        assert figures(again.run(jobs=1)) == figures(Campaign(repaired, **options).run(jobs=1))
        assert again.remaining == 0 and runs.read_bytes().startswith(kept)
