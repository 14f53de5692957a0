"""A real bag, a car's logs, and one flight in every form of bag."""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pymap3d
from common import DATA, in_fresh_process, main, print_table

from fgnav import io
from fgnav.evaluation import nees
from fgnav.fusion import Measurement, fuse
from fgnav.io.internal import truth_in
from fgnav.montecarlo._recordings import read_with_truth

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from bag_files import FORMS, euroc_messages, write_bag

PERIOD, WITHHELD = 60.0, 20.0  # seconds


def rms(misses):
    return f"{np.sqrt(np.mean(np.sum(np.square(misses)[:, :2], axis=1))):.2f}"


def carried_on(wheels, path, starts, times):
    """The odometry alone, from the fused online pose at the start of each outage."""
    poses = [gtsam.Pose2()]
    for step in wheels.steps:
        poses.append(poses[-1] * gtsam.Pose2.Expmap(step))
    places = []
    for start, now in zip(starts, times, strict=True):
        first = gtsam.Pose3(path.at([start]).poses[0])
        before, after = (poses[np.abs(wheels.times - t).argmin()] for t in (start, now))
        level = gtsam.Pose2(first.x(), first.y(), first.rotation().yaw())
        places.append((level * before.between(after)).translation())
    return np.array(places)


def husky():
    sources, start = io.read_sources(DATA / "bags" / "husky.bag"), time.process_time()
    fused = fuse(sources)
    seconds, points = time.process_time() - start, fused.tracking.navigation.smoothed.positions
    length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
    row = [
        f"{length:.1f}",
        f"{np.ptp(points[:, 2]):.1f}",
        f"{fused.calibration['wheels.scale'][0]:.4f}",
    ]
    header = ["Length (m)", "Range of heights (m)", "Wheels' scale", "CPU s"]
    print_table("husky.bag", header, [[*row, f"{seconds:.0f}"]])

    misses = [withheld_misses(sources, first) for first in (40.0, 20.0, 0.0)]
    rows = [
        [name, *(rms(each[name]) for each in misses), rms(np.vstack([m[name] for m in misses]))]
        for name in misses[0]
    ]
    header = ["", "Withheld from 40 s", "From 20 s", "From 60 s", "All"]
    print_table("RMS distance to the withheld fixes (m)", header, rows)


def withheld_misses(sources, first):
    """Outages begin so many seconds into each period, but none with the recording."""

    def into_outage(time):
        since = time - sources.times[0] - (first or PERIOD)
        return np.where(since >= 0, since % PERIOD, np.inf)

    given = [entry for entry in sources.measurements if into_outage(entry[0]) >= WITHHELD]
    withheld = [m for t, m in sources.measurements if into_outage(t) < WITHHELD]
    fused = fuse(replace(sources, measurements=given))
    times, true = np.array([m.time for m in withheld]), np.array([m.position[0] for m in withheld])
    result, starts = fused.tracking.navigation, times - into_outage(times)
    alone = carried_on(sources.logs[1], result.online, starts, times)
    # By how much the last fix before each outage differs from the online pose.
    lasts = [max((m for _, m in given if m.time < start), key=lambda m: m.time) for start in starts]
    misses = np.array([m.position[0] - result.online.at([m.time]).positions[0] for m in lasts])
    return {
        "fgnav, smoothed": result.smoothed.at(times).positions - true,
        "fgnav, online": result.online.at(times).positions - true,
        "The odometry, from our online pose": alone - true[:, :2],
        "The odometry, from the last fix with our heading": alone + (misses - true)[:, :2],
    }


def comma():
    folder, rows = DATA / "comma-drive", []
    truth = np.loadtxt(folder / "truth.csv", delimiter=",")
    stated = (folder / "sources.toml").read_text().replace('file = "', f'file = "{folder}/')
    for name, table, value in (
        ("None", "fixes", "0"),
        ("Fixes, by default", "", ""),
        ("Fixes and wheels", "wheels", '"estimate"'),
    ):
        text = stated.replace(f"[{table}]", f"[{table}]\ntime_offset = {value}")
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "sources.toml").write_text(text)
            sources = io.read_sources(scratch)
        fused = fuse(sources)
        path, found = fused.tracking.navigation.smoothed, fused.calibration
        local = pymap3d.geodetic2enu(*truth[:, 1:4].T, *sources.origin)
        true = np.column_stack([np.interp(path.times, truth[:, 0], axis) for axis in local])
        offset = "{:.3f} ± {:.3f}".format(*found.get("fixes.time_offset", (0, 0)))
        read = f"{1 / found['wheels.scale'][0]:.4f}"
        rows.append([name, rms(path.positions - true), read, offset])
    header = [
        "Offsets estimated",
        "Horizontal error (m)",
        "The wheels read",
        "The fixes' offset (s)",
    ]
    print_table("comma-drive", header, rows)


def thinned():
    """rtk-drive with an ordinary receiver's fixes: one a second, with 2 m of noise."""
    folder, rows = DATA / "rtk-drive", []
    sources, truth = io.read_sources(folder), np.loadtxt(folder / "gnss.csv", delimiter=",")
    local = np.transpose(pymap3d.geodetic2enu(*truth[:, 1:4].T, *sources.origin))
    for title, has_velocity in (("Positions", False), ("With the receiver's velocities", True)):
        rng, fixes = np.random.default_rng(0), []
        for arrival, fix in sources.measurements[::4]:
            own = (
                {"velocity": truth[np.abs(truth[:, 0] - fix.time).argmin(), 8:11]}
                if has_velocity
                else {}
            )
            fixes.append(
                (arrival, Measurement.fix(fix.time, rng.normal(fix.position[0], 2), 2, **own))
            )
        result = fuse(replace(sources, measurements=fixes)).tracking.navigation
        seen = result.smoothed.covers(truth[:, 0])
        paths = (each.at(truth[seen, 0]).positions for each in (result.smoothed, result.online))
        heading = np.degrees(result.online.covariances[-1, 2, 2] ** 0.5)
        rows.append(
            [
                title,
                *(rms(each - local[seen]) for each in paths),
                f"{heading:.1f}",
                result.verdict.level,
            ]
        )
    header = ["Fixes", "Smoothed (m)", "Online (m)", "Last heading's sigma (deg)", "Verdict"]
    print_table("rtk-drive, thinned", header, rows)


def ellipses():
    """How often the smoothed position lies within the 99% ellipse that is stated for its pose."""
    rows = []
    for name in ("berlin-drive", "compiegne-drive", "comma-drive"):
        world = read_with_truth(DATA / name, truth_in(DATA / name))
        result = fuse(world.sources).tracking.navigation
        seen = world.truth.covers(result.smoothed.times)
        misses = (
            result.smoothed.positions[seen] - world.truth.at(result.smoothed.times[seen]).positions
        )
        axes = result.online.poses[seen, :2, :3]
        squares = nees(misses[:, :2], axes @ result.online.covariances[seen, 3:, 3:] @ axes.mT)
        rows.append([name, f"{np.mean(squares < 9.21):.0%}", result.verdict.level])
    print_table("Horizontal positions", ["Recording", "Inside", "Verdict"], rows)


def _positions(path):
    return fuse(io.read_sources(path)).tracking.navigation.smoothed.positions


def _read_images(path):
    return sum(1 for _ in io.read_sources(path).frames.shots())


def bags():
    folder, rows = DATA / "euroc-mh01", []
    reference, peak = in_fresh_process(_positions, folder)
    rows.append(["The folder", "", f"{peak:.0f}"])
    with tempfile.TemporaryDirectory() as scratch:
        for form in FORMS:
            bag = write_bag(Path(scratch, form), euroc_messages(folder), form)
            positions, peak = in_fresh_process(_positions, bag)
            apart = np.linalg.norm(positions - reference, axis=1).max()
            rows.append([form, f"{1e3 * apart:.2g}", f"{peak:.0f}"])
    print_table("euroc-mh01", ["Form", "Farthest from the folder's (mm)", "Peak MB"], rows)


def streaming():
    rows = []
    for form in FORMS:
        rows.append([form])
        for frames in (40, 320):
            with tempfile.TemporaryDirectory() as scratch:
                messages = euroc_messages(DATA / "euroc-mh01", frames=frames, raw=True)
                bag = write_bag(Path(scratch, form), messages, form)
                rows[-1].append(f"{in_fresh_process(_read_images, bag)[1]:.0f}")
    print_table("Peak MB to read all raw images", ["Form", "29 MB of them", "231 MB"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (husky, comma, thinned, ellipses, bags, streaming)})
