"""What `--view` records is read back by rerun's own reader."""

import sys
import threading
from collections import defaultdict

import cv2
import numpy as np
import pytest
import shapely

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import Frame
from fgnav.fusion import Fix, Fixes, Navigator, Shot, Wheels, WheelSample
from fgnav.view import Viewer
from fgnav.view._canvas import Canvas, _ellipsoids


@pytest.fixture
def recorded():
    """Gives the values of each entity's components, in order of time."""
    chunks = pytest.importorskip("rerun.chunk", reason="the extra view is not installed")

    def read(path):
        rows = defaultdict(list)
        for chunk in chunks.RrdReader(path).stream():
            for row in [] if chunk.is_static else chunk.to_record_batch().to_pylist():
                for name in (name for name, value in row.items() if ":" in name and value):
                    rows[chunk.entity_path, name.rpartition(":")[2]].append(
                        (row["time"], row[name])
                    )
        return {k: [x for _, x in sorted(own, key=lambda row: row[0])] for k, own in rows.items()}

    return read


def drive(navigator):
    for step in range(201):
        navigator.push("wheels", WheelSample(time := 0.05 * step, speed=2.0, turn_rate=0.0))
        if step % 10 == 0:
            navigator.push("fixes", Fix(time, [100, 2 * time, 0], 0.1))
    return navigator.finish()


def test_a_recording_holds_the_path_the_fixes_and_the_plan(recorded, tmp_path):
    with Viewer(file := tmp_path / "drive.rrd") as viewer:
        fused = drive(Navigator([Wheels(), Fixes()], threaded=False, listeners=[viewer]))
        viewer.show_result(fused)
        viewer.show_plan(1.0, [[0, 0], [3, 4]])
        viewer.show_polygon(1.0, "a/b", shapely.box(0, 0, 1, 2))
    found, result = recorded(file), fused.tracking.navigation
    assert not viewer.failure
    assert found["/world/path", "strips"][-1][0] == pytest.approx(result.smoothed.positions)
    assert np.vstack(found["/world/body", "translation"]) == pytest.approx(result.online.positions)
    assert np.vstack(found["/world/fixes", "positions"])[:, 1] == pytest.approx(np.arange(21))
    largest = np.linalg.eigvalsh(result.online.covariances[-1, 3:, 3:]).max() ** 0.5
    assert np.max(found["/world/covariance", "half_sizes"][-1]) == pytest.approx(2.796 * largest)
    assert found["/world/plan", "strips"] == [[[[0, 0, 0], [3, 4, 0]]]]
    assert np.max(found["/world/polygons/a\\/b", "strips"], axis=(0, 1, 2)).tolist() == [1, 2, 0]
    assert any(name.startswith("/residuals/fixes") for name, _ in found)


def test_an_ellipsoid_lies_along_its_covariance():
    from scipy.spatial.transform import Rotation

    roots = np.random.default_rng(0).normal(size=(8, 3, 3))
    sizes, quaternions = _ellipsoids(covariances := roots @ roots.transpose(0, 2, 1))
    axes = Rotation.from_quat(quaternions).as_matrix() * sizes[:, None] / 2.796
    assert axes @ axes.transpose(0, 2, 1) == pytest.approx(covariances)


@pytest.mark.usefixtures("recorded")
def test_a_viewer_that_hangs_or_breaks_holds_nothing_up(tmp_path, monkeypatch):
    def hang(*_):
        released.wait()
        raise OSError("the window is gone")

    released = threading.Event()
    monkeypatch.setattr(Canvas, "poses", hang)
    monkeypatch.setattr(Canvas, "images", hang)
    with Viewer(tmp_path / "drive.rrd") as viewer:
        fused = drive(Navigator([Wheels(), Fixes()], listeners=[viewer]))
        for time in range(100):
            viewer.on_image(Shot(time, [None]), Frame(time, [], np.zeros((0, 2))))
        released.set()
    assert fused.tracking.navigation.smoothed.positions[-1] == pytest.approx([100, 20, 0], abs=0.1)
    assert (viewer.skipped >= 36, viewer.failure) == (True, "the window is gone")


def test_run_records_its_images_and_estimates_the_same(recorded, fgnav, tmp_path):
    lab, quiet = tmp_path / "lab", "--no-report"
    assert fgnav("simulate", "laboratory", "--set", "frames=8", quiet, "--out", lab)[0] == 0
    run = "run", lab / "images", "--camera", lab / "camera.yaml", quiet, "--out"
    assert fgnav(*run, tmp_path / "plain")[0] == 0
    assert fgnav(*run, tmp_path / "seen", "--view", tmp_path / "lab.rrd")[0] == 0
    plain, seen = (io.read_trajectory(tmp_path / x / "trajectory.tum") for x in ("plain", "seen"))
    assert seen.poses == pytest.approx(plain.poses, abs=1e-9)
    found = recorded(tmp_path / "lab.rrd")
    assert found["/world/path", "strips"][-1][0] == pytest.approx(seen.positions, abs=1e-5)
    first = cv2.imdecode(np.array(found["/cameras/0", "blob"][0][0], np.uint8), 0)
    assert np.abs(first - 1.0 * io.read_image(min((lab / "images").iterdir()))).mean() < 5
    assert [len(lines) > 50 for lines in found["/cameras/0/tracks", "strips"]] == [True] * 7


@pytest.mark.usefixtures("recorded")
def test_what_cannot_be_shown_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"must end in \.rrd"):
        Viewer(tmp_path / "data.csv")
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="no display"):
        Viewer()


@pytest.mark.parametrize("words", [["--view"], ["--view", "--no-report"], ["--view", "a.rrd"]])
def test_without_the_extra_its_command_is_named(fgnav, tmp_path, monkeypatch, words):
    monkeypatch.setitem(sys.modules, "rerun", None)
    (tmp_path / "wheels.csv").write_text("time,speed,omega\n0,1,0\n1,1,0\n")
    code, _, errors = fgnav("run", tmp_path, "--out", tmp_path / "out", *words)
    assert (code, errors.endswith('pip install ".[view]"\n')) == (2, True)
