"""Every interval against an oracle where there is one, and its coverage by simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fgnav.montecarlo import Campaign, Metric, Scenario
from fgnav.montecarlo._statistics import MetricSamples, _paired

STUDIES, RUNS = 1000, 10


def metric(values, average="mean"):
    """From (seeds, points, steps)."""
    runs = [(seed, str(point)) for seed, point in np.ndindex(values.shape[:2])]
    return MetricSamples(values.reshape(len(runs), -1).astype(float), runs, average)


@pytest.mark.parametrize(
    ("average", "true", "draw", "most"),
    [
        ("mean", 0, lambda x: x[..., :1], 0.97),
        ("rms", np.sqrt(4.5), lambda x: np.abs(x.cumsum(axis=-1)), 0.98),
        ("median", 1, lambda x: np.exp(x[..., :1] + x), 0.99),
        ("mean", stats.norm.cdf(1), lambda x: x[..., :1] < 1, 1),
        ("mean", stats.norm.cdf(2 / np.sqrt(2)), lambda x: x[..., :1] + x[..., 1:] < 2, 1),
    ],
    ids=["mean", "rms", "median", "share of runs", "share of steps"],
)
def test_a_figures_interval_holds_the_truth_in_a_sweep(average, true, draw, most):
    draws = np.random.default_rng(0).normal(size=(STUDIES // 2, RUNS, 1, 8)).repeat(2, axis=2)
    low, high = np.transpose([metric(draw(each), average).interval() for each in draws])
    assert 0.92 <= np.mean((low <= true) & (true <= high)) <= most


@pytest.mark.parametrize("gains", [[1], [1, 2, 3, 4, 5]], ids=["alone", "sweep"])
def test_equal_methods_differ_in_one_study_of_twenty(gains):
    draws = np.random.default_rng(0).normal(size=(STUDIES, 2, RUNS, 1, 1)) * np.c_[gains]
    found = [_paired(metric(one), metric(other), set()) for one, other in draws]
    assert 0.03 <= np.mean([not each["low"] <= 0 <= each["high"] for each in found]) <= 0.07


def test_a_method_that_fails_where_it_errs_most_does_not_win():
    wins = []
    for steady, fragile in np.random.default_rng(0).normal(size=(200, 2, 45, 1, 1)):
        whole, kept = metric(fragile), fragile.ravel() < 0.84
        runs = [run for run, keep in zip(whole.runs, kept, strict=True) if keep]
        survivors = MetricSamples(whole.values[kept], runs)
        splits = set(whole.runs) - set(runs), set()
        wins.append([_paired(survivors, metric(steady), split)["high"] < 0 for split in splits])
    allowing, ignoring = np.mean(wins, axis=0)
    assert allowing <= 0.025 and ignoring > 0.2


def test_a_few_positive_values_do_not_prove_a_positive_mean():
    draws = np.random.default_rng(0).normal(size=(STUDIES // 2, 3, 1, 1))
    assert np.mean([metric(each).interval()[0] > 0 for each in draws]) < 0.04


@given(st.lists(st.booleans(), min_size=2, max_size=30))
def test_a_share_of_runs_has_clopper_and_pearsons_interval(flags):
    expected = stats.binomtest(sum(flags), len(flags)).proportion_ci()
    assert metric(np.reshape(flags, (-1, 1, 1))).interval() == pytest.approx(tuple(expected))


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=9))
def test_a_signed_mean_has_students_interval(values):
    values = np.array([-1, *values])
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    expected = values.mean() - margin, values.mean() + margin
    assert metric(values.reshape(-1, 1, 1)).interval() == pytest.approx(expected, abs=1e-9)


def chance(seed, *, unused=0):
    return np.random.default_rng(seed).normal(size=(2, 30))


def squares(index):
    return lambda world: {"nees": Metric(world[index] ** 2, freedom=1)}


def test_a_sweep_of_what_changes_nothing_adds_no_evidence():
    scenario = Scenario(chance, {"a": squares(0), "b": squares(1)})
    alone, swept = (
        Campaign(scenario, runs=6, sweep=sweep).run(jobs=1)
        for sweep in (None, {"unused": [0, 1, 2]})
    )
    for limit in ("mean", "low", "high"):
        one, other = (each["differences"]["b - a"]["nees"][limit] for each in (alone, swept))
        assert one == pytest.approx(other)
    assert swept["intervals"]["a"]["nees"] == pytest.approx(alone["intervals"]["a"]["nees"])
    assert swept["methods"]["a"]["nees_inside"] == alone["methods"]["a"]["nees_inside"]


def test_methods_are_compared_on_the_runs_that_all_finished():
    def easy_only(seed):
        assert seed < 6
        return {"error": seed + 2}

    methods = {"all": lambda seed: {"error": seed + 2}, "easy": easy_only, "never": lambda _: 1 / 0}
    summary = Campaign(Scenario(lambda seed: seed, methods), runs=8).run(jobs=1)
    common, own = summary["common"], summary["methods"]
    assert (own["all"]["error"], own["easy"]["error"]) == (5.5, 4.5)
    assert [common["runs"], *(common["methods"][m]["error"] for m in ("all", "easy"))] == [
        6,
        4.5,
        4.5,
    ]
    assert [own[method]["failure_rate"] for method in methods] == [0, 0.25, 1]
    assert summary["differences"]["easy - all"]["error"]["unpaired"] == 2


def test_methods_take_turns_to_run_first():
    order = []
    methods = {name: lambda _, name=name: order.append(name) or {} for name in "ab"}
    Campaign(Scenario(lambda seed: seed, methods), runs=2).run(jobs=1)
    assert "".join(order) == "abba"
