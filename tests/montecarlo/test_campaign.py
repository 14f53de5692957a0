import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from scipy import stats
from toy_scenario import TOY, latest, mean, world

from fgnav import io
from fgnav.errors import InputError
from fgnav.montecarlo import Campaign, Scenario

NAME = "toy_scenario:TOY"
TESTS = Path(__file__).parents[1]


def rmse(summary):
    return {name: figures["rmse"] for name, figures in summary["methods"].items()}


def test_figures_match_theory_and_scipy():
    summary = Campaign(TOY, runs=200).run(jobs=1)
    figures = summary["methods"]["mean"]
    assert figures["rmse"] == pytest.approx(np.sqrt(np.mean(1 / np.arange(1, 21))), rel=0.1)
    assert figures["nees"] == pytest.approx(1, abs=0.15)
    assert figures["nees_inside"] > 0.8
    runs = [
        [np.sqrt(np.mean(m(world(s))["rmse"].values ** 2)) for s in range(200)]
        for m in (latest, mean)
    ]
    difference = summary["differences"]["latest - mean"]["rmse"]
    assert (difference["low"], difference["high"]) == pytest.approx(
        stats.ttest_rel(*runs).confidence_interval()
    )


def test_a_failure_is_counted_with_its_seed():
    summary = Campaign(TOY, runs=4, methods=["fragile", "mean"]).run(jobs=1)
    figures = summary["methods"]["fragile"]
    assert (figures["runs"], figures["failures"], figures["failed"][0]["seed"]) == (4, 1, 2)
    assert summary["warnings"] == ["fragile failed on seed 2: ZeroDivisionError: division by zero"]
    assert summary["differences"]["mean - fragile"]["rmse"]["pairs"] == 3


def test_workers_change_nothing_and_have_one_thread_each():
    summary = Campaign(NAME, runs=6).run(jobs=2)
    assert rmse(summary) == rmse(Campaign(TOY, runs=6).run(jobs=1))
    assert summary["methods"]["mean"]["threads"] == 1


def test_a_run_that_kills_its_worker_fails_alone():
    figures = Campaign(NAME, runs=4, methods=["dying"]).run(jobs=2)["methods"]["dying"]
    assert (figures["runs"], [failure["seed"] for failure in figures["failed"]]) == (4, [1])


def test_a_cluster_that_loses_a_worker_loses_no_run(tmp_path):
    options = {"runs": 6, "methods": ["dying"], "parameters": {"marker": str(tmp_path / "died")}}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        summary = Campaign(NAME, **options).run(scheduler=cluster.scheduler_address)
    assert (tmp_path / "died").exists()
    assert summary["methods"]["dying"]["failures"] == 0
    assert rmse(summary) == rmse(Campaign(TOY, **options).run(jobs=1))


def test_a_killed_campaign_resumes_to_the_same_figures(fgnav, tmp_path):
    arguments = [
        "bench",
        NAME,
        "--runs",
        "12",
        "--methods",
        "slow",
        "--out",
        str(tmp_path),
        "--no-report",
    ]
    runs, deadline = tmp_path / "runs.jsonl", time.monotonic() + 120
    with subprocess.Popen(
        [sys.executable, "-m", "fgnav", *arguments, "--jobs", "1"], cwd=TESTS
    ) as process:
        while (
            not (runs.exists() and runs.read_text().count("\n") >= 2)
            and time.monotonic() < deadline
        ):
            time.sleep(0.02)
        process.kill()
    kept = runs.read_text()
    runs.write_text(kept + '{"seed": 9, "meth')
    assert 2 <= kept.count("\n") < 12
    assert fgnav(*arguments)[0] == 0
    assert runs.read_text().startswith(kept)
    assert sorted(json.loads(line)["seed"] for line in runs.read_text().splitlines()) == list(
        range(12)
    )
    expected = Campaign(TOY, runs=12, methods=["latest"]).run(jobs=1)
    assert rmse(io.read_summary(tmp_path / "summary.json"))["slow"] == rmse(expected)["latest"]


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"methods": ["mean"]}, {"parameters": {"sigma": 2.0}}]
)
def test_other_settings_are_refused(tmp_path, change):
    Campaign(TOY, runs=2, folder=tmp_path).run(jobs=1)
    assert Campaign(TOY, runs=3, folder=tmp_path).remaining == 1
    with pytest.raises(InputError, match="other settings"):
        Campaign(TOY, runs=2, folder=tmp_path, **change)


def test_a_stored_campaign_opens(tmp_path):
    shutil.copytree(TESTS / "samples" / "campaign-v1", tmp_path, dirs_exist_ok=True)
    campaign = Campaign(NAME, runs=2, parameters={"steps": 3}, folder=tmp_path)
    assert campaign.remaining == 0
    assert rmse(campaign.summary()) == rmse(
        Campaign(TOY, runs=2, parameters={"steps": 3}).run(jobs=1)
    )


def test_a_sweep_from_the_command_line(fgnav, tmp_path):
    code, out, _ = fgnav(
        "bench", NAME, "--runs", 3, "--set", "steps=5", "--sweep", "sigma=1,3", "--out", tmp_path
    )
    first, second = io.read_summary(tmp_path / "summary.json")["sweep"]
    assert (code, "sigma=3.0" in out, second["parameters"]) == (0, True, {"sigma": 3.0})
    assert rmse(second)["mean"] == pytest.approx(3 * rmse(first)["mean"])
    page = (tmp_path / "report.html").read_text()
    assert "Paired differences" in page
    assert ("Grey bands" in page, "Coloured bands" in page) == (True, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "there is no scenario"),
        (["toy_scenario:world"], "not a fgnav.montecarlo.Scenario"),
        (["absent:TOY"], "cannot be loaded"),
        ([NAME, "--methods", "best"], "no method 'best'"),
        ([NAME, "--set", "size=3"], "no parameter 'size'"),
        ([NAME, "--set", "steps=many"], "steps must be of type int"),
        ([NAME, "--runs", "0"], "runs must be"),
        (["aerial", "--set", "relief=-4", "--jobs", "1"], "relief"),
    ],
)
def test_bad_settings_are_named(fgnav, tmp_path, arguments, message):
    code, _, err = fgnav("bench", *arguments, "--out", tmp_path)
    assert (code, message in err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_scenario_that_workers_cannot_import_is_explained():
    scenario = Scenario(lambda seed: seed, {"echo": lambda seed: {"value": seed}})
    assert Campaign(scenario, runs=3).run(jobs=1)["methods"]["echo"]["value"] == 1
    with pytest.raises(InputError, match="jobs=1"):
        Campaign(scenario, runs=3).run(jobs=2)


def test_the_aerial_scenario_is_listed_and_runs(fgnav, tmp_path):
    assert "aerial-large" in fgnav("bench", "--list")[1]
    assert (
        fgnav("bench", "aerial", "--runs", 2, "--methods", "lba", "--jobs", 1, "--out", tmp_path)[0]
        == 0
    )
    figures = io.read_summary(tmp_path / "summary.json")["methods"]["lba"]
    assert (figures["failures"], figures["camera_rmse"] < 6, figures["camera_nees"] < 12) == (
        0,
        True,
        True,
    )
