"""`localize`, its files, and the campus scenario."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely

from fgnav import io
from fgnav.factors import Terrain
from fgnav.montecarlo import Campaign, find_scenario
from fgnav.scenarios import campus

SAMPLE = Path(__file__).parents[1] / "samples" / "uncertainty-v1"


@pytest.fixture
def log(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "log"))


@pytest.fixture
def localize(fgnav, log):
    def run(landmarks="landmarks.csv"):
        files = ("--landmarks", log / landmarks, "--robot", log / "robot.toml")
        return fgnav(
            "localize", log, *files, "--start", -1, 0, 0, "--out", log / "out", "--no-report"
        )

    return run


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("landmarks", ["landmarks.csv", "map.geojson"])
def test_the_sample_log(localize, log, landmarks):
    assert localize(landmarks)[0] == 0
    positions = io.read_trajectory(log / "out/trajectory.tum").positions
    assert positions[:, 0] == pytest.approx([-1, -0.5, 0, 0.5, 1], abs=0.01)
    features = json.loads((log / "out/regions.geojson").read_text())["features"]
    assert [feature["properties"]["time"] for feature in features] == [0, 1, 2, 3, 4]
    polygon, last = shapely.geometry.shape(features[-1]["geometry"]), features[-1]["properties"]
    assert polygon.contains(shapely.Point(1, 0)) and polygon.exterior.is_ccw
    assert last["heading_min"] < 0 < last["heading_max"] and last["lost"] is False
    online, smoothed = (
        io.read_regions(log / f"out/{name}regions.geojson")[1] for name in ("", "smoothed-")
    )
    assert all(r.contains((x, 0, 0)) for r, x in zip(smoothed, [-1, -0.5, 0, 0.5, 1], strict=True))
    assert sum(r.area for r in smoothed) < sum(r.area for r in online)


def test_version_1_opens(tmp_path):
    times, regions, lost = io.read_regions(SAMPLE / "regions.geojson")
    assert times.tolist() == [0, 1] and lost.tolist() == [False, True]
    assert regions[1].area == 4 and regions[1].headings == pytest.approx((3.0, 3.4))
    stored = io.read_meadow_map(SAMPLE / "map.geojson")
    io.write_meadow_map(tmp_path / "again.geojson", stored)
    for found in (stored, io.read_meadow_map(tmp_path / "again.geojson")):
        assert found.meadows["yard"].terrain == Terrain("sand", loss=0.1, drift=0.02)
        assert found.meadows["hall"].terrain == Terrain.named("tile")
        assert found.meadows["hall"].landmarks == ("1", "kerb") and len(found.obstacles) == 1
        assert found.landmarks == stored.landmarks and found.landmarks["kerb"].end == (5, -2)
    robot = io.read_robot(SAMPLE / "robot.toml")
    assert (robot.sensor.range_bound, robot.velocity_noise.v_sigma, robot.lost_area) == (
        0.1,
        0.02,
        9,
    )
    assert robot.body_T_camera.rotation().matrix()[2, 2] == pytest.approx(-np.sin(0.1))


@pytest.mark.parametrize(
    "motion",
    [
        "time,turn,run,terrain\n" + "".join(f"{t},0,0.523,tile\n" for t in (1, 2, 3, 4)),
        "Run;Turn;Time\n0;0;0\n" + "".join(f"0,523;0;{t}\n" for t in (4, 2, 3, 1)),
        "time,v,omega\n" + "".join(f"{t},0.523,0\n" for t in range(5)),
    ],
)
def test_motion_on_a_terrain(localize, log, motion):
    (log / "motion.csv").write_text(motion)
    edit(log / "robot.toml", "v_sigma = 0.02\nomega_sigma = 0.01", 'terrain = "tile"')
    assert localize()[0] == 0
    assert io.read_summary(log / "out/summary.json")["accepted"] == 6
    assert io.read_trajectory(log / "out/trajectory.tum").positions[-1, 0] == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sightings.csv", "0.6435", "36.87", "must be in radians"),
        ("sightings.csv", "0.6435,5.0", "0.6435,0", "leave it empty"),
        ("landmarks.csv", "2,4,-1", "1,4,-1", "the same id"),
        ("robot.toml", "range_bound", "range_bund", "[sensor]: there is no key 'range_bund'"),
        ("robot.toml", "omega_sigma = 0.01", "", "omega_sigma is missing"),
        ("robot.toml", "v_sigma = 0.02", 'v_sigma = "x"', "must be a number"),
        ("robot.toml", "v_sigma = 0.02\nomega_sigma = 0.01", "", "needs a terrain"),
        ("map.geojson", '"format_version": 1', '"format_version": 2', "newer fgnav"),
        ("robot.toml", "format_version = 1", 'format_version = "1"', "must be a number"),
        ("map.geojson", '"tile"', '"ice"', "feature 1: there is no terrain 'ice'"),
        ("map.geojson", '"kerb"]', '"gate"]', "'gate', which is no landmark"),
        ("map.geojson", "[3, 3]", '[3, "x"]', "not a valid GeoJSON feature"),
    ],
)
def test_bad_files(localize, log, name, old, new, message):
    edit(log / name, old, new)
    code, _, error = localize(name if name == "map.geojson" else "landmarks.csv")
    assert code == 2 and message in error and error.count("\n") == 1


def test_what_is_left_out_is_named(localize, log):
    edit(log / "sightings.csv", "range\n", "range\n1,gate,0,1\n9,1,0,1\n")
    code, _, error = localize()
    assert (
        code == 0 and "the map has no gate" in error and "1 sightings are left out: they" in error
    )
    (log / "sightings.csv").write_text("time,landmark,bearing\n5000,1,0\n")
    assert "are both in seconds" in localize()[2]
    (log / "sightings.csv").write_text("time,landmark,bearing\n")
    assert "dead reckoning" in localize()[2]


def test_sightings_that_mostly_contradict_are_no_answer(localize, log):
    edit(log / "robot.toml", "[sensor]", "[sensor]\nrange_scale = 0.01")
    code, _, error = localize()
    assert code == 3 and "contradict" in error


def test_a_table_of_landmarks_with_optional_columns(tmp_path):
    (tmp_path / "marks.csv").write_text(
        "Y,X,Height,Name,Uncertainty\n2,1,3.5,mast,\n4,3,,tree,0.2\n"
    )
    marks = io.read_meadow_map(tmp_path / "marks.csv").landmarks.values()
    found = [(mark.id, mark.x, mark.height, mark.uncertainty) for mark in marks]
    assert found == [("mast", 1, 3.5, 0), ("tree", 3, None, 0.2)]


def test_a_mrclam_folder(tmp_path):
    (tmp_path / "Barcodes.dat").write_text("# Subject #  Barcode #\n1 \t 5\n6 \t 63\n")
    (tmp_path / "Robot1_Odometry.dat").write_text(
        "# Time [s]\n10 0.1 0\n11 0.3 0\n11 0.2 0.5\n12 0 0\n"
    )
    (tmp_path / "Robot1_Measurement.dat").write_text("10.5 63 2.0 0.5\n11.5 5 1.0 0.0\n")
    (tmp_path / "marks.dat").write_text(
        "# Subject #    x [m]    y [m]    x std-dev [m]    y std-dev [m] \n"
        "6 \t 2 \t 1 \t 0.1 \t 0.1\n"
    )
    found = io.read_robot_log(tmp_path, io.read_meadow_map(tmp_path / "marks.dat"))
    assert found.velocities.tolist() == [[0, 0], [0.1, 0], [0.2, 0.5]]
    assert [(s.landmark, s.range) for s in found.sightings] == [("6", pytest.approx(2.279, 1e-3))]


def test_simulate_then_localize_from_sightings_and_from_images(fgnav, tmp_path):
    assert fgnav("simulate", "campus", "--set", "steps=12", "--out", tmp_path)[0] == 0
    command = io.read_summary(tmp_path / "summary.json")["next_command"][1:]
    edit(tmp_path / "images.csv", "\n4.0,", "\n3.999,")  # an image need not fall on a row
    for extra, steps in ((["--camera", tmp_path / "camera.txt", "--no-report"], 14), ([], 13)):
        assert fgnav(*command, *extra, "--out", tmp_path / "out")[0] == 0
        summary = io.read_summary(tmp_path / "out/summary.json")
        assert summary["inside"] == 1 and summary["rmse"] < 0.05 and summary["accepted"] > 15
        assert len(io.read_regions(tmp_path / "out/regions.geojson")[1]) == steps
    assert "Regions along the path" in (tmp_path / "out/report.html").read_text()


def test_polygons_are_smaller_than_disks():
    methods = Campaign("campus", runs=2, parameters={"steps": 40}).run(jobs=1)["methods"]
    polygon, disk = methods["polygon"], methods["disk"]
    assert polygon["inside"] > 0.97 and disk["inside"] > 0.97
    assert polygon["area"] < disk["area"] and polygon["window"] < disk["window"]


def test_the_constraint_limits_the_harm_of_wrong_sightings():
    world, methods = campus(0, steps=40, wrong_share=0.1), find_scenario("campus").methods
    gated, held, free = (
        methods[m](world)["rmse"].values.max() for m in ("polygon", "ungated", "graph-only")
    )
    assert gated < held < free / 2


@pytest.mark.parametrize(("seed", "at"), [(0, 6), (3, 31)])  # lost by misses, and by area
def test_a_carried_robot_recovers_from_images(seed, at):
    metrics = find_scenario("campus").methods["camera"](campus(seed, steps=at + 24, carried_at=at))
    lost = metrics["lost"].values
    assert lost.any() and not lost[:at].any() and not lost[-1]
    assert np.all(np.logical_or(lost, metrics["inside"].values)[np.argmax(lost) :])
    assert metrics["inside"].values[-1] and metrics["rmse"].values[-1] < 0.2
