"""A user's method in a built-in scenario."""

import gtsam
import numpy as np
import pytest

from fgnav.calibration import LINEAR_DELTA
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.montecarlo import Campaign, Scenario, find_scenario, scenario_names
from fgnav.montecarlo._shipping import own_modules

CHEATS = {
    "aerial": ({"features": 20}, lambda flight: flight.truth, "camera_rmse"),
    "hall": ({"seconds": 0.5}, lambda hall: hall.truth, "orientation_rmse"),
    "campus": ({"steps": 5}, lambda campus: campus.truth, "online_rmse"),
    "corridor": ({"step": 1.0, "width": 64}, lambda survey: survey.test_positions, "error"),
    "planning": ({}, lambda yard: yard.shortest, "excess_length"),
    "linear-delta": ({}, lambda cell: LINEAR_DELTA.with_parameters(cell.parameters), "tool_error"),
}


@pytest.mark.parametrize("name", CHEATS)
def test_the_truth_scores_zero_and_anything_else_is_explained(name):
    parameters, cheat, error = CHEATS[name]
    scenario = find_scenario(name).with_methods({"truth": cheat, "word": lambda _: "here"})
    options = {"methods": ["truth", "word"], "parameters": parameters}
    summary = Campaign(scenario, runs=1, **options).run(jobs=1)
    assert summary["methods"]["truth"][error] == pytest.approx(0, abs=1e-8)
    assert "the scenario scores" in summary["methods"]["word"]["failed"][0]["error"]


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("hall", {"seconds": 0.5}), ("campus", {"steps": 12}), ("planning", {}), ("i4", {})],
)
def test_the_listed_metrics_are_those_that_are_given(name, parameters):
    scenario = find_scenario(name)
    metrics = next(iter(scenario.methods.values()))(scenario.world(0, **parameters))
    listed = {name: unit for name, (unit, _) in scenario.metrics.items()} | {"seconds": "s"}
    assert {name: metric.unit for name, metric in metrics.items()} == listed


def test_every_scenario_has_a_score_and_lists_its_metrics(fgnav):
    assert all(find_scenario(name).score for name in scenario_names())
    lines = [line.split() for line in fgnav("bench", "aerial", "--list")[1].splitlines()]
    assert ["orientation_rmse", "rad"] in [line[:2] for line in lines]


def test_an_estimate_cannot_leave_out_poses_and_its_covariances_are_judged():
    scenario = find_scenario("hall")
    world = scenario.world(0, seconds=0.5)
    times, poses = world.truth.times, world.truth.poses
    shifted = poses @ gtsam.Pose3(gtsam.Rot3(), [0.3, 0, 0]).matrix()
    covariances = np.tile(0.01 * np.eye(6), (len(times), 1, 1))
    covariances[0] = 0  # the first pose is given
    metrics = scenario.score(world, Trajectory(times, shifted, covariances=covariances))
    assert metrics["camera_nees"].values[1:] == pytest.approx(9)
    with pytest.raises(InputError, match=f"all {len(times)} poses"):
        scenario.score(world, Trajectory(times[:-1], poses[:-1]))


def test_a_new_method_joins_the_defaults_and_reaches_a_cluster():
    import toy_scenario

    scenario = find_scenario("aerial").with_methods({"mine": toy_scenario.latest})
    assert scenario.default_methods == ("lba", "lba-classic", "ba", "mine")
    assert "toy_scenario.py" in own_modules(scenario)
    with pytest.raises(InputError, match="already"):
        scenario.with_methods({"lba": print})
    with pytest.raises(InputError, match="no score"):
        toy_scenario.TOY.with_methods({"mine": print})


def test_a_listed_unit_serves_plain_numbers():
    scenario = Scenario(
        lambda seed: seed,
        {},
        score=lambda seed, estimate: {"error": estimate - seed},
        metrics={"error": ("mm", "How far off")},
    ).with_methods({"late": lambda seed: seed + 2})
    summary = Campaign(scenario, runs=2).run(jobs=1)
    assert (summary["methods"]["late"]["error"], summary["units"]["error"]) == (2, "mm")
