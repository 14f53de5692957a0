import json

import gtsam
import numpy as np
import pytest

from fgnav import io
from fgnav.factors import ResidualFactor, check_jacobians
from fgnav.mission import SOURCES, Pilot, run_mission
from fgnav.montecarlo.internal import drive
from fgnav.motion._steps import on_floor, on_floor_jacobian
from fgnav.scenarios import depot


def test_the_mission_goes_on_through_four_faults_and_names_each(fgnav, tmp_path):
    assert fgnav("mission", "depot", "--seed", 1, "--faults", "--out", tmp_path)[0] == 0
    summary = io.read_summary(tmp_path / "summary.json")
    assert summary["reached"]
    assert summary["verdict"] != "failed" and (tmp_path / "covariances.csv").exists()
    assert summary["least_gap"] > 0
    assert summary["inside"] >= 0.99
    assert summary["camera_rmse"] < 0.01  # chance matches would bend it by centimetres
    assert summary["calibration_error"] < 0.003
    assert set(summary["parameters"]) == {"L", "H", "D", "S", "q02", "q03", "q04"}
    for fault in ("blackout", "wrong matches", "wrong appearance fix", "altimeter(x45) raised"):
        assert any(fault in warning for warning in summary["warnings"])
    regions = json.loads((tmp_path / "regions.geojson").read_text())["features"]
    assert len(regions) == len(io.read_trajectory(tmp_path / "online.tum")) == summary["steps"]
    assert (tmp_path / "report.html").read_text().count("data-clock") == summary["steps"]


def test_no_measurement_counts_twice(monkeypatch):
    graphs, update = [], Pilot.command

    def spy(self, estimator, *rest):
        graphs.append((estimator, estimator.export()[0]))
        return update(self, estimator, *rest)

    monkeypatch.setattr(Pilot, "command", spy)
    world = depot(0)
    run_mission(world.site, world.robot(), steps=range(6))
    graph = graphs[-1][1]
    factors = [graph.at(i) for i in range(graph.size())]
    names = [getattr(factor, "name", type(factor).__name__) for factor in factors]
    assert (names.count("MoveFactor"), names.count("BetweenFactorPose3")) == (5, 0)


@pytest.mark.parametrize(
    ("seed", "without", "steps"),
    [(4, "appearance", 14), (5, "odometry", 24), (14, "appearance", 12)],
)
def test_landmarks_in_line_a_loose_scale_or_a_regions_wall_leave_it_consistent(
    seed, without, steps
):
    sources = set(SOURCES) - {without}
    mission, score = drive(depot(seed), sources, steps=range(steps))
    assert score.nees.max() < 30
    assert [reason.source for reason in mission.verdict.reasons] == ["mission"]  # it was cut short


def test_a_camera_that_is_left_out_is_no_reason_for_doubt():
    mission, _ = drive(depot(0), set(SOURCES) - {"vision"}, steps=range(4))
    assert [reason.source for reason in mission.verdict.reasons] == ["mission"]


def test_the_floors_jacobian():
    values = gtsam.Values()
    values.insert(0, gtsam.Pose3.Expmap(0.3 * np.arange(6)))
    assert check_jacobians(
        ResidualFactor(on_floor, [0], [1] * 3, jacobians=on_floor_jacobian), values
    )


@pytest.mark.parametrize("arguments", [["harbour"], ["depot", "--without", "radar"]])
def test_bad_arguments(fgnav, tmp_path, arguments):
    code, _, errors = fgnav("mission", *arguments, "--out", tmp_path)
    assert (code, "its sources are" in errors) == (2, True)
