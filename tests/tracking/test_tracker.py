import numpy as np
import pytest
from worlds import CAMERA, cloud, path, record

from fgnav import io
from fgnav.errors import InputError
from fgnav.evaluation import compare, nees
from fgnav.factors import Detection, Frame, Ground, TargetSize
from fgnav.montecarlo import Campaign, find_scenario
from fgnav.tracking import TargetTracker, track
from fgnav.vision import VisualNavigator

TRUTH = path([(0, 0.003, 0, 0, 0, 0.5)] * 50)
FRAMES = record(TRUTH, cloud(250), odometry=(0.02, 0.005))
CAR = np.array([2, 1.0, 15]) + np.outer(TRUTH.times, [0.3, 0, 6])
ROAD = Ground((0, -1, 0), -1.0, sigma=0.05)


def sightings(positions, name="car", size=None, seen=lambda step: True):
    rng, result = np.random.default_rng(0), []
    for step, (pose, position) in enumerate(zip(TRUTH.poses, positions, strict=True)):
        local = (position - pose[:3, 3]) @ pose[:3, :3]
        pixel = CAMERA.project([local])[0] + rng.normal(0, 0.5, 2)
        height = size and 500 * 2 / local[2]
        detection = Detection(pixel, target=name, sigma=0.5, box_height=height, size=size)
        result.append([detection] if seen(step) else [])
    return result


def run(detections, frames=FRAMES, lag=None, **options):
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.5, lag=lag)
    tracker = TargetTracker(navigator.estimator, CAMERA, **options)
    return track(navigator, tracker, zip(frames, detections, strict=True)), tracker


def errors_and_nees(estimates, truth=CAR):
    errors = np.array([e.position - truth[round(10 * e.time)] for e in estimates])
    return np.linalg.norm(errors, axis=1), nees(errors, [e.covariance[:3, :3] for e in estimates])


@pytest.mark.parametrize(
    ("size", "ground"),
    [
        (TargetSize(2.0), None),
        (None, ROAD),
        (None, Ground((0, -1, 0), -1.0, sigma=0.05, on_body=True)),
    ],
)
def test_each_remedy_gives_the_range_without_a_prior(size, ground):
    result, _ = run(sightings(CAR, size=size), ground=ground)
    errors, consistency = errors_and_nees(result.smoothed)
    assert errors.mean() < 0.4
    assert consistency.max() < 14
    assert result.smoothed[-1].velocity == pytest.approx([0.3, 0, 6], abs=0.6)
    assert result.warnings == ()


def test_a_wrong_typical_size_stays_within_the_covariance():
    errors, consistency = errors_and_nees(run(sightings(CAR, size=TargetSize(2.4)))[0].smoothed)
    assert errors.min() > 2
    assert consistency.max() < 14


def test_an_unobservable_range_is_said_and_shown():
    result, _ = run(sightings(CAR))
    assert "its range is unobservable in 51 of 51 frames" in result.warnings[0]
    assert errors_and_nees(result.smoothed)[1].max() < 14


def test_late_absent_returning_and_unevenly_timed():
    kept = [step for step in range(51) if step % 7 != 3]
    detections = sightings(CAR, seen=lambda step: 5 <= step < 20 or step >= 40)
    frames = record(TRUTH.at(TRUTH.times[kept]), cloud(250), odometry=(0.02, 0.005))
    result, tracker = run([detections[step] for step in kept], frames, ground=ROAD, patience=10)
    assert result.smoothed[0].time == 0.5
    assert sum(not estimate.seen for estimate in result.smoothed) == 10
    assert errors_and_nees(result.smoothed)[1].max() < 14
    ahead = tracker.predict("car", 7.0)
    assert (
        nees(ahead.position - (CAR[0] + 7 * np.array([0.3, 0, 6])), ahead.covariance[:3, :3]) < 14
    )
    assert ahead.covariance[0, 0] > 1.5**2 * 8 / 3


@pytest.mark.parametrize(
    "options",
    [{"acceleration_sigma": 0.01, "ground": ROAD}, {"ground": Ground((0, -1, 0), -3, sigma=0.02)}],
)
def test_a_badly_modelled_target_does_not_drag_the_camera(options):
    swerving = CAR + np.outer(np.abs(TRUTH.times % 2 - 1), [3, 0, 2])
    alone = run([[]] * 51)[0].navigation.smoothed
    result, _ = run(sightings(swerving, size=TargetSize(2.0)), **options)
    assert compare(result.navigation.smoothed, alone, alignment="none").ate < 0.02


def test_one_wrong_detection_is_shrugged_off():
    detections = sightings(CAR)
    detections[25] = [Detection((100, 300), target="car", sigma=0.5)]
    assert errors_and_nees(run(detections, ground=ROAD)[0].smoothed)[0].max() < 1


def test_crossing_targets_without_ids_keep_their_names_and_clutter_goes():
    other = CAR + np.outer(TRUTH.times - 2.5, [-2, 0, 0]) + np.array([0, 0, 4])
    detections = [a + b for a, b in zip(sightings(CAR, None), sightings(other, None), strict=True)]
    detections[30].append(Detection((50, 400)))
    result, _ = run(detections, ground=ROAD)
    assert {update.assignments[:2] for update in result.updates} == {("auto1", "auto2")}
    assert {estimate.target for estimate in result.smoothed} == {"auto1", "auto2"}


def test_states_leave_the_graph_with_their_poses():
    result, tracker = run(
        sightings(CAR, seen=lambda s: s < 10 or s > 40), lag=1.0, ground=ROAD, patience=3
    )
    assert tracker._estimator.export()[1].size() < 40
    assert len(result.smoothed) == 23
    assert errors_and_nees(result.smoothed)[1].max() < 14


def test_targets_work_from_tracks_alone():
    frames = [Frame(f.time, f.track_ids, f.pixels) for f in FRAMES]
    result, _ = run(sightings(CAR), frames)
    assert compare(result.navigation.smoothed, TRUTH).ate < 0.05
    assert len(result.smoothed) == 51


def test_misuse_is_named():
    _, tracker = run([[]] * 2, FRAMES[:2])
    with pytest.raises(InputError, match="two detections"):
        tracker.update(9, 0, [Detection((1, 1), target="a")] * 2)
    with pytest.raises(InputError, match="no target"):
        tracker.predict("a", 1)


def test_the_flight_with_its_target_is_consistent():
    campaign = Campaign(
        find_scenario("aerial"), runs=8, methods=["lba"], parameters={"features": 80}
    )
    figures = campaign.run(jobs=1)["methods"]["lba"]
    assert 4 < figures["target_nees"] < 8
    assert figures["failures"] == 0


def test_kitti_boxes_from_the_command_line(fgnav, data, tmp_path):
    folder = data / "kitti-drive-0005"
    code, _, _ = fgnav(
        *(
            "run",
            folder / "tracks.txt",
            "--camera",
            folder / "K.txt",
            "--times",
            folder / "times.txt",
        ),
        *("--odometry", folder / "poses.txt", "--odometry-sigma", 0.05, 0.01),
        *("--targets", folder / "label_02.txt", "--out", tmp_path, "--no-report"),
    )
    rows = np.genfromtxt(tmp_path / "targets.csv", delimiter=",", names=True)
    objects, camera = (
        np.loadtxt(folder / "objects.txt"),
        io.read_trajectory(tmp_path / "trajectory.tum"),
    )
    assert code == 0
    for target in (0, 1):
        own, truth = rows[rows["target"] == target], objects[objects[:, 1] == target, 8:11]
        offsets = np.column_stack([own["x"], own["y"], own["z"]]) - camera.positions
        local = np.einsum("nji,nj->ni", camera.poses[:, :3, :3], offsets)
        assert (
            np.median(np.linalg.norm(local - truth, axis=1) / np.linalg.norm(truth, axis=1)) < 0.12
        )


@pytest.mark.parametrize("lag", [None, 0.5])
def test_a_late_cue_overrules_a_guessed_range_at_once(lag):
    near = CAR - [1, 0.5, 11] - np.outer(TRUTH.times, [0, 0, 1])
    detections = sightings(near)[:25] + sightings(near, size=TargetSize(2.0))[25:]
    result, _ = run(detections, lag=lag)
    errors, _ = errors_and_nees([u.estimates[0] for u in result.updates], near)
    assert errors[24] > 4
    assert errors[25:].max() < 0.6
