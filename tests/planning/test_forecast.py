import json
import math

import gtsam
import numpy as np
import pytest
import shapely

from fgnav import io, scenarios
from fgnav.errors import InputError
from fgnav.factors import Landmark, Sensor, Sighting, Terrain, VelocityNoise
from fgnav.io._simulated.campus import campus_map
from fgnav.planning import Map, forecast_regions, plan, prefer_localized
from fgnav.scenarios._campus import _in_sight, drive
from fgnav.uncertainty import Localizer, MeadowMap, Robot

CAMPUS = scenarios.campus(0, steps=1)
YARD = Map.from_polygons(shapely.box(0, 0, 40, 30).difference(shapely.Polygon(CAMPUS.building)))
ROBOT = Robot(sensor=Sensor(bearing_sigma=0.01, range_sigma=0.05), terrain=Terrain.named("tile"))
NOTHING = MeadowMap([])


@pytest.mark.parametrize("seed", range(3))
def test_the_polygons_hold_a_robot_that_steers_by_its_estimate(seed):
    meadows, sensor, random = campus_map(CAMPUS), CAMPUS.sensor, np.random.default_rng(seed)
    trip = plan(YARD, (6, 5), (34, 25), clearance=1.5)
    forecast = forecast_regions(YARD, trip, meadows, Robot(sensor=sensor))
    robot = Localizer(forecast.regions[0], meadows.landmarks, sensor=sensor)
    pose, areas = tuple(robot.pose + random.uniform(-0.14, 0.14, 3)), []
    for step, (waypoint, expected) in enumerate(
        zip(forecast.waypoints, forecast.regions, strict=True)
    ):
        if step:
            dx, dy = waypoint - robot.pose[:2]
            command = (
                math.remainder(math.atan2(dy, dx) - robot.pose[2], math.tau),
                math.hypot(dx, dy),
            )
            robot.move(step, meadows.turn_and_run(robot.region, *command))
            pose = drive(*pose, *command, random, 0.0)
        seen = _in_sight(pose, sensor, CAMPUS._placed)
        robot.observe(
            Sighting(step, m.id, b + random.normal(0, 0.01), None if m.kind == "vertical" else r)
            for m, b, r in seen
        )
        assert expected.contains(pose)
        areas.append(robot.region.area)
    assert 1 < np.median([region.area for region in forecast.regions]) / np.median(areas) < 2.2
    assert not forecast.lost.any()


def test_without_landmarks_it_says_where_the_robot_touches_and_is_lost():
    corridor = Map.from_polygons(shapely.box(0, -2, 60, 2))
    trip = plan(corridor, (3, 0), (57, 0))
    forecast = forecast_regions(corridor, trip, NOTHING, ROBOT, robot_radius=0.3)
    widths = np.array([np.abs(region.polygon.bounds[1::2]).max() for region in forecast.regions])
    assert forecast.touches.tolist() == (widths > 1.7).tolist()
    assert forecast.lost.tolist() == [region.area > 25 for region in forecast.regions]
    ((first, last),) = forecast.stretches(forecast.lost)
    assert forecast.stretches(forecast.touches)[0][0] < first < last == pytest.approx(54)


def test_a_footprint_touches_where_its_origin_does_not():
    corridor, body = Map.from_polygons(shapely.box(0, -1, 9, 1)), shapely.box(-0.5, -0.7, 1, 0.7)
    trips = (plan(corridor, (2, 0, 0), (4, 0, 0), footprint=shape) for shape in (None, body))
    touches = [forecast_regions(corridor, trip, NOTHING, ROBOT).touches.any() for trip in trips]
    assert touches == [False, True]


def test_a_landmark_counts_only_in_view_and_in_front_of_the_maps_walls():
    area = Map.from_polygons(shapely.box(0, -9, 20, 9)).with_obstacles(shapely.box(10, 1, 11, 9))
    places = {"on the wall": (10.05, 3), "behind it": (12, 4), "aside": (3, 8), "beyond": (50, 0)}
    marks = MeadowMap([Landmark(name, *place) for name, place in places.items()])
    trip = plan(area, (1, 0), (2, 0))
    assert set(forecast_regions(area, trip, marks, ROBOT).sighted[0]) == {"on the wall", "beyond"}
    assert "aside" in forecast_regions(area, trip, marks, ROBOT, field_of_view=math.tau).sighted[0]


def test_a_reversing_robot_with_velocity_noise_keeps_to_its_plan():
    area, robot = Map(np.zeros((9, 9))), Robot(velocity_noise=VelocityNoise(0.01, 0.01, v_scale=2))
    trip = plan(area, (6, 4, 0), (3, 4, 0), turn_radius=2, reverse=True)
    forecast = forecast_regions(area, trip, NOTHING, robot, start=(0.01, 0.01))
    assert forecast.regions[-1].likely == pytest.approx((3, 4, 0), abs=1e-6)
    assert forecast.times[-1] == pytest.approx(6)
    length = np.ptp(forecast.regions[-1].polygon.bounds[::2])
    assert 2 * (0.01 + 3 * 0.01 * 6) < length < 0.45


def test_the_planner_can_prefer_the_side_with_landmarks():
    marks = MeadowMap(
        [Landmark(f"{x}", x, 23 + x % 2 * 3, ranges=(0, 10)) for x in range(4, 40, 3)]
    )
    areas = YARD, prefer_localized(YARD, marks, ROBOT)
    plain, guided = (plan(area, (3, 14), (37, 14), clearance=1) for area in areas)
    assert plain.route[:, 1].max() < 15 and guided.route[:, 1].max() > 20
    blind, led = (forecast_regions(YARD, trip, marks, ROBOT) for trip in (plain, guided))
    assert led.lost.sum() < blind.lost.sum() / 4


@pytest.mark.parametrize("by_camera", [False, True])
def test_the_command_writes_the_polygons(fgnav, tmp_path, by_camera):
    io.write_meadow_map(marks := tmp_path / "map.geojson", campus_map(CAMPUS))
    robot = Robot(sensor=CAMPUS.sensor, body_T_camera=CAMPUS.camera.body_T_camera)
    io.write_robot(tmp_path / "robot.toml", robot)
    np.savetxt(tmp_path / "K.txt", CAMPUS.camera.matrix)
    code, _, _ = fgnav(
        *("plan", marks, "--start", "6,5", "--goal", "34,25", "--clearance", 0.4),
        *("--landmarks", marks, "--robot", tmp_path / "robot.toml", "--out", tmp_path / "out"),
        *(["--camera", tmp_path / "K.txt"] if by_camera else ["--no-report"]),
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    _, regions, lost = io.read_regions(tmp_path / "out/regions.geojson")
    assert code == 0 and not lost.any() and summary["lost"] == []
    assert summary["length"] > 38  # round the building, which the meadow map calls an obstacle
    assert regions[-1].polygon.contains(shapely.Point(34, 25))
    assert summary["touches"] and any("may touch" in text for text in summary["warnings"])
    assert any("60 degrees" in text for text in summary["warnings"]) != by_camera


def test_what_is_missing_is_named(fgnav, tmp_path):
    trip = plan(YARD, (6, 5), (8, 5))
    with pytest.raises(InputError, match="or a terrain"):
        forecast_regions(YARD, trip, NOTHING, Robot())
    with pytest.raises(InputError, match=r"\[sensor\]"):
        forecast_regions(YARD, trip, campus_map(CAMPUS), Robot())
    io.write_meadow_map(marks := tmp_path / "map.geojson", campus_map(CAMPUS))
    ends = "--start", "6,5", "--goal", "8,5", "--out", tmp_path / "out"
    assert "--robot" in fgnav("plan", marks, *ends, "--landmarks", marks)[2]


def test_a_cameras_pose_is_not_taken_for_a_bodys():
    optical = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), [6, 5, 1.6])
    with pytest.raises(InputError, match="z up and x ahead"):
        plan(YARD, optical, (8, 5))
