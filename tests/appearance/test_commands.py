"""The commands, and the files that they read and write."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

from fgnav.errors import InputError
from fgnav.io import read_atlas, read_image, read_positions, read_summary, write_atlas
from fgnav.io._appearance.positions import write_survey
from fgnav.io._files.images import write_image

SAMPLES = Path(__file__).parents[1] / "samples" / "atlas-v1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, survey, turning_atlas):
    folder = tmp_path_factory.mktemp("room")
    write_survey(folder, survey)
    write_atlas(folder / "model.npz", turning_atlas)
    return folder


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_train_and_locate(fgnav, folder, survey, tmp_path):
    code, printed, _ = fgnav("appearance", "train", folder / "positions.csv", "--out", tmp_path)
    summary = read_summary(tmp_path / "summary.json")
    assert code == 0 and "mean error" in printed and summary["held_out_error"] < 0.02
    assert "Errors in map" in (tmp_path / "report.html").read_text()
    write_image(dark := tmp_path / "dark.png", np.zeros((120, 160), np.uint8))
    model = tmp_path / "model.npz"
    code, _, errors = fgnav("appearance", "locate", model, folder / "test", dark, "--out", tmp_path)
    *found, last = rows(tmp_path / "poses.csv")
    assert code == 0 and "dark.png is refused" in errors
    assert list(last)[:6] == ["file", "x", "y", "sigma_x", "sigma_y", "accepted"]
    assert (last["accepted"], last["sigma_x"]) == ("0", "inf")
    misses = [(float(row["x"]), float(row["y"])) for row in found] - survey.test_positions
    assert np.linalg.norm(misses, axis=1).mean() < 0.01


@pytest.mark.parametrize("yaw", [0, -0.5])
def test_heading(fgnav, folder, survey, tmp_path, yaw):
    lines = [
        f"{folder}/sweeps/{index:04d}.png,{x},{y},{heading - yaw}"
        for index, (x, y, heading) in list(enumerate(survey.sweep_odometry))[:144:2]
    ]
    (table := tmp_path / "sweeps.csv").write_text("\n".join(lines))
    options = ("--mounting", 0, 0, yaw, "--no-report") if yaw else ()
    assert (
        fgnav("appearance", "heading", folder / "model.npz", table, *options, "--out", tmp_path)[0]
        == 0
    )
    found = read_summary(tmp_path / "summary.json")["heading"]
    assert abs(math.remainder(found + yaw - survey.sweep_truth[142, 2], math.tau)) < 0.02
    assert float(rows(tmp_path / "headings.csv")[-1]["heading"]) == found


def test_bad_input_is_one_line(fgnav, folder, tmp_path):
    (few := folder / "few.csv").write_text("file,x,y\n0000.png,0,0\n0001.png,1,0\n")
    (gone := folder / "gone.csv").write_text("file,x,y\n0000.png,0,0\nlost.png,1,0\n")
    (twice := folder / "twice.csv").write_text("file,x,y\n0000.png,0,0\nimages/0000.png,1,0\n")
    model = folder / "model.npz"
    for arguments, message in (
        (("train", few), "few.csv: 2 positions are too few"),
        (("train", gone), "line 3: the image 'lost.png' is not"),
        (("train", twice), "line 3: the same image as on line 2"),
        (("train", few, "--tilt", -0.1), "--tilt needs --camera"),
        (("locate", model, "lost.png"), "lost.png: there is no such"),
        (("locate", model, few), "not an image"),
        (("locate", few, folder / "test"), "not an appearance model"),
        (("heading", model, few), "column 'heading'"),
    ):
        code, _, errors = fgnav("appearance", *arguments, "--out", tmp_path)
        assert code == 2 and message in errors and errors.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_positions_as_people_save_them(folder):
    text = "Y;Heading (deg);File;X;Region\r\n0,5;90;images\\0000.png;1,5;Küche\r\n1;0;0001.png;2;b"
    (path := folder / "saved.csv").write_bytes(text.encode("cp1252"))
    table = read_positions(path)
    assert table.files == [folder / "images" / f"000{index}.png" for index in (0, 1)]
    assert table.positions.tolist() == [[1.5, 0.5], [2, 1]] and table.regions == ["Küche", "b"]
    assert table.headings == pytest.approx([math.pi / 2, 0])
    path.write_text("file,x,y,heading\n0000.png,0,0,90\n")
    with pytest.raises(InputError, match="line 2: 90 is no heading in radians"):
        read_positions(path)


def test_a_stored_atlas_answers_exactly_as_before(folder, turning_atlas, survey):
    stored = read_atlas(folder / "model.npz")
    one, other = (atlas.locate(survey.test_images[9]) for atlas in (stored, turning_atlas))
    assert np.array_equal(one.position, other.position) and one.heading == other.heading
    assert np.array_equal(one.covariance, other.covariance)
    assert np.array_equal(stored.held_out["map"].errors, turning_atlas.held_out["map"].errors)


@pytest.mark.parametrize("method", ["kernel", "network"])
def test_models_of_version_1_give_their_old_answers(method):
    """This also holds the descriptors still: a stored map is of no use with others."""
    expected = json.loads((SAMPLES / "answers.json").read_text())[method]
    fix = read_atlas(SAMPLES / f"{method}.npz").locate(read_image(SAMPLES / "query.png"))
    assert fix.accepted and [*fix.position, fix.heading] == pytest.approx(expected, abs=5e-4)


def test_a_damaged_newer_or_pickled_model_is_refused(tmp_path):
    arrays, path = dict(np.load(SAMPLES / "kernel.npz")), tmp_path / "model.npz"
    newer = json.dumps({**json.loads(str(arrays["header"])), "format_version": 4})
    for change, message in (
        ({"header": newer}, "version 4 needs a newer"),
        ({"header": np.array([{}], object)}, "allow_pickle"),
        ({"0.tile0.weights": np.zeros((3, 2))}, "damaged"),
        ({"0.map.places": arrays["0.map.places"] * np.nan}, "not finite"),
    ):
        np.savez(path, **{**arrays, **change})
        with pytest.raises(InputError, match=message):
            read_atlas(path)
    path.write_bytes((SAMPLES / "kernel.npz").read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged"):
        read_atlas(path)


def test_simulate_and_bench(fgnav, tmp_path):
    small = ("--set", "width=96", "--set", "step=0.05")
    assert fgnav("simulate", "room-pan-tilt", *small, "--out", tmp_path)[0] == 0
    command = read_summary(tmp_path / "summary.json")["next_command"]
    assert fgnav(*command[1:], "--no-report", "--out", tmp_path / "model")[0] == 0
    small = ("--set", "width=64", "--set", "step=0.1", "--methods", "kernel,nearest,pca")
    assert (
        fgnav(
            "bench",
            "room",
            *small,
            "--runs",
            1,
            "--jobs",
            1,
            "--no-report",
            "--out",
            tmp_path / "b",
        )[0]
        == 0
    )
    figures = read_summary(tmp_path / "b" / "summary.json")["methods"]
    assert figures["kernel"]["error"] < figures["pca"]["error"] < figures["nearest"]["error"]
    assert figures["kernel"]["heading_error"] < 3
