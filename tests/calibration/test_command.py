import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fgnav.calibration import I4
from fgnav.errors import InputError
from fgnav.io import read_calibration_run, read_summary
from fgnav.io._machines.legs import write_views
from fgnav.io._machines.machine import read_machine, write_machine

SAMPLE = Path(__file__).parents[1] / "samples" / "calibration-v1"
TRUTH = json.loads((SAMPLE / "truth.json").read_text())["parameters"]


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "run"))


def test_simulate_writes_what_calibrate_takes(fgnav, tmp_path):
    few = ("--set", "poses=0", "--set", "locked_poses=2")
    assert fgnav("simulate", "i4", "--seed", 1, *few, "--out", tmp_path)[0] == 0
    out = tmp_path / "result"
    code, printed, _ = fgnav("calibrate", tmp_path, "--online", "--out", out)
    assert code == 0
    assert "identified" in printed
    summary = read_summary(out / "summary.json")
    truth = json.loads((tmp_path / "truth.json").read_text())["parameters"]
    assert list(summary["sigmas"]) == ["L", "H", "D", "S", "q02", "q03", "q04"]
    for name, sigma in summary["sigmas"].items():
        assert abs(summary["parameters"][name] - truth[name]) < 3 * sigma < 1e-3
    assert summary["four_steps"] == pytest.approx(truth, abs=0.02)
    for check in ("gap_rms", "straightness"):
        assert summary["checks"]["identified"][check] < summary["checks"]["nominal"][check] / 10
    assert read_machine(out / "calibrated.toml")[0].parameters == summary["parameters"]
    assert len((out / "online.csv").read_text().splitlines()) == 6
    assert len(read_calibration_run(out / "rod-axes.csv").measured) == 8
    page = (out / "report.html").read_text()
    assert all(title in page for title in ("Residuals", "Displacement gaps", "Straightness"))


@pytest.mark.parametrize("table", ["edges.csv", "axes.csv"])
def test_the_first_format_still_calibrates(fgnav, tmp_path, table):
    assert fgnav("calibrate", SAMPLE / table, "--out", tmp_path, "--no-report")[0] == 0
    assert read_summary(tmp_path / "summary.json")["parameters"] == pytest.approx(TRUTH, abs=1e-3)


def test_a_spreadsheets_table_reads_as_the_clean_one(folder):
    header, *rows = (folder / "edges.csv").read_text().splitlines()
    rows = [row.replace(",", ";").replace(".", ",") for row in [header.upper(), *rows[::-1]]]
    (folder / "edges.csv").write_text("\r\n".join(["Run 3", *rows]), encoding="utf-16")
    clean, saved = (read_calibration_run(place).measured for place in (SAMPLE, folder))
    for one, other in zip(clean, saved[::-1], strict=True):
        assert (one.name, one.rods.tolist()) == (other.name, other.rods.tolist())
        assert np.array_equal(one.pixels, other.pixels)


def test_too_little_motion_exits_with_3_and_gives_no_number(fgnav, folder):
    write_views(folder / "edges.csv", I4, read_calibration_run(SAMPLE).measured[:1])
    code, _, errors = fgnav("calibrate", folder, "--out", folder / "out")
    assert code == 3
    assert "not identifiable: L" in errors.splitlines()[-1]
    summary = read_summary(folder / "out" / "summary.json")
    assert (summary["parameters"]["L"], summary["missing"]["L"]) == (None, "motion in Y or Z")
    assert len((folder / "out" / "next-poses.csv").read_text().splitlines()) == 6
    assert not (folder / "out" / "calibrated.toml").exists()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("q1", "700", "line 3: the legs cannot close"),
        ("q1", "0.61", "line 3: pose 1 has other encoders on line 2"),
        ("leg", "0", "line 3: there is no leg 0"),
        ("rod", "c", "line 3: rod must be a or b"),
        ("rod", "a", "line 3: the same pose, leg and rod as on line 2"),
        ("u2", "nan", "line 3: u2 must be a finite number"),
        ("sigma", "0", "line 3: sigma must be between"),
    ],
)
def test_a_wrong_cell_is_named(fgnav, folder, column, value, message):
    rows = [line.split(",") for line in (folder / "edges.csv").read_text().splitlines()]
    rows[2][rows[0].index(column)] = value
    (folder / "edges.csv").write_text("\n".join(map(",".join, rows)))
    code, _, errors = fgnav("calibrate", folder, "--out", folder / "out")
    assert (code, len(errors.splitlines())) == (2, 1)
    assert f"edges.csv, {message}" in errors


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("machine.toml", "format_version = 3", "needs a newer fgnav"),
        ("machine.toml", "\n", "the file is empty"),
        ("machine.toml", 'mechanism = "hexapod"', "rotary-delta or stewart"),
        ("machine.toml", "[parameters]\nl = 1.0", "unknown key 'l'"),
        ("machine.toml", "[parameters]\nL = nan", "must be finite"),
        ("machine.toml", '[rods]\nradius = "thin"', "must be a number"),
        ("machine.toml", "[camera]\nposition = [0, 0, 0]", r"\[camera\] forward"),
        ("images.csv", "image,q1,q2,q3,q4\na.png,0.6,0.6,-0.6,-0.7", "line 2: there is no image"),
        ("edges.csv", "pose,q1,q2,q3,q4,leg,rod,u1\n1,0,0,0,0,1,a,3", "no column 'v1'"),
        ("edges.csv", "1 2 3", "expected the columns q1 to q4"),
        ("ruler.csv", "0.6 0.6 -0.6 -0.7", "at least 3 poses"),
        ("camera.yaml", None, "edges need --camera"),
    ],
)
def test_a_wrong_file_is_named(folder, name, text, message):
    (folder / name).write_text(text) if text else (folder / name).unlink()
    with pytest.raises(InputError, match=message):
        read_calibration_run(folder)


def test_bench(fgnav, tmp_path):
    few = ("--set", "poses=0", "--set", "locked_poses=2", "--jobs", 1, "--no-report")
    methods = ("--methods", "joint,four-steps,online,images")
    assert fgnav("bench", "i4", "--runs", 1, *methods, *few, "--out", tmp_path)[0] == 0
    figures = read_summary(tmp_path / "summary.json")["methods"]
    assert all(method["failures"] == 0 for method in figures.values())
    assert figures["images"]["parameter_rmse"] < 5e-4 < figures["four-steps"]["parameter_rmse"]


def test_the_second_format_is_read_and_written_whole(tmp_path):
    machine, guess = read_machine(SAMPLE.with_name("calibration-v2") / "machine.toml")
    assert (machine.parameters["L"], machine.parameters["A"], machine.rod_spacing) == (
        0.8,
        0.35,
        0.1,
    )
    assert machine.deviations == {"leg2.length": 0.0004, "leg1.scale": 0.001}
    assert machine.sigmas == {"L": 2e-4, "a2": 0, "rod_spacing": 1e-4, "leg1.scale": 5e-4}
    assert machine.workspace["Z"] == (-0.9, -0.6)
    assert machine.workspace["X"] == pytest.approx((-0.208, 0.208))
    write_machine(tmp_path / "again.toml", machine, guess)
    again, pose = read_machine(tmp_path / "again.toml")
    assert pose.equals(guess, 1e-12)
    for part in ("layout", "parameters", "deviations", "sigmas", "workspace", "rod_radius"):
        assert getattr(again, part) == getattr(machine, part)


@pytest.mark.parametrize("machine", ["rotary-delta", "stewart"])
def test_the_other_machines_from_files(fgnav, blank_images, tmp_path, machine):
    settings = ("--set", "poses=8", "--set", "scale=0.005", "--no-report")
    assert fgnav("simulate", machine, *settings, "--out", tmp_path)[0] == 0
    code, printed, _ = fgnav(
        "calibrate", tmp_path / "edges.csv", "--online", "--out", tmp_path / "out"
    )
    summary = read_summary(tmp_path / "out" / "summary.json")
    assert (code, summary["verdict"], summary["faults"][0]["name"]) == (0, "doubtful", "leg1.scale")
    assert summary["reasons"][0]["finding"] in printed
    assert "No image shows the unit" in printed
    assert summary["checks"]["identified"]["gap_rms"] < summary["checks"]["nominal"]["gap_rms"] / 10
    assert read_machine(tmp_path / "out" / "calibrated.toml")[0].deviations == summary["deviations"]


@pytest.mark.parametrize(
    ("option", "code", "message"),
    [
        (("--measured", "L=1.0"), 2, "NAME=VALUE,SIGMA"),
        (("--measured", "L=1001,0.1"), 2, "is it in metres"),
        (("--fix", "R"), 2, "no parameter 'R'"),
        (("--fix", "L", "--fix", "H=0.52"), 3, "as given"),
    ],
)
def test_a_wrong_known_value_is_named(fgnav, tmp_path, option, code, message):
    found, _, errors = fgnav("calibrate", SAMPLE, *option, "--out", tmp_path, "--no-report")
    assert (found, message in errors.splitlines()[-1]) == (code, True)


def test_an_edge_with_an_empty_sigma_gets_the_default(folder):
    edges = folder / "edges.csv"
    edges.write_text(edges.read_text().replace(",0.05\n", ",\n", 1))
    sigmas = read_calibration_run(edges, pixel_sigma=0.3).measured[0].sigmas
    assert sigmas[:2].tolist() == [[0.3, 0.3], [0.05, 0.05]]
