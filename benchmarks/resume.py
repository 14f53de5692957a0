"""Runs that are killed and resumed, and one that lasts an hour. [killed] [hour]"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import DATA, main, memory, print_table

LOOP = DATA / "kitti00-loop"


def command(out, *flags):
    words = ["-m", "fgnav", "run", LOOP, "--truth", LOOP / "poses.txt", "--no-report", "--out", out]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([sys.executable, *words, *flags], **quiet)


def reached(out):
    """The time of the last pose on disk."""
    lines = (
        (out / "online.tum").read_text().split("\n")[:-1] if (out / "online.tum").exists() else []
    )
    return float(lines[-1].split()[0]) if lines else 0.0


def kill_at(process, out, moment, while_writing):
    while process.poll() is None and reached(out) < moment:
        time.sleep(0.05)
    while while_writing and process.poll() is None and not any(out.glob(".checkpoint*.partial")):
        time.sleep(0.0005)
    process.kill()
    process.wait()


def killed():
    """Every third is killed while it next writes a checkpoint, and the last is killed twice."""
    from fgnav.fusion.internal import OVERLAP
    from fgnav.io.internal import read_checkpoint

    moments = [[each] for each in np.random.default_rng(0).uniform(5, 165, 10).tolist()]
    moments[-1] = [moments[-1][0] / 3, *moments[-1]]

    def rows():
        for number, own in enumerate([[], *moments]):
            with tempfile.TemporaryDirectory() as folder:
                out, stops, redone = Path(folder), [], []
                for moment in own:
                    kill_at(command(out, "--resume"), out, moment, number % 3 == 0)
                    file = out / "checkpoint.npz"
                    start = read_checkpoint(file)[0].time - OVERLAP if file.exists() else 0
                    stops.append(f"{reached(out):.0f}" + " (writing)" * any(out.glob(".*.partial")))
                    redone.append(reached(out) - max(start, 0))
                command(out, "--resume").wait()
                summary = json.loads((out / "summary.json").read_text())
                figures = (
                    f"{max(redone, default=0):.0f}",
                    summary["frames"],
                    f"{summary['ate']:.2f}",
                )
                yield [", ".join(stops) or "Never", *figures, summary["verdict"]]

    header = ["Killed at (s)", "Redone (s)", "Poses", "Error (m)", "Verdict"]
    print_table("kitti00-loop with its IMU", header, rows())


def hour():
    """A depth camera at 5 Hz roams a hall with pillars, and never takes quite the same way."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import gtsam
    from box_worlds import FLOOR, cast, mounted

    from fgnav.fusion import Cameras, Navigator, Shot
    from fgnav.fusion.internal import Checkpoints
    from fgnav.io.internal import write_checkpoint

    boxes = [FLOOR, *([(x, -9 - x / 9, 0), (x + 1, 9, 4)] for x in (-8, 7))]
    boxes += [[(-9 + y / 9, y, 0), (9, y + 1, 4)] for y in (-6, 5)]
    boxes += [[(x, -0.4, 0), (x + 0.8, 0.4, 4)] for x in (-2, 1.2)]

    def pose(seconds):
        angle, sway = seconds / 9, 1 + 0.1 * np.sin(seconds / 23)
        x, y = 4.5 * sway * np.cos(angle), 2.8 * sway * np.sin(angle)
        return gtsam.Pose3(gtsam.Pose2(x, y, angle + 1.2 + 0.15 * np.sin(seconds / 3.7)))

    with tempfile.TemporaryDirectory() as folder:
        camera, file, rows = mounted(), Path(folder, "checkpoint"), []
        keeper = Checkpoints(
            lambda found: write_checkpoint(file, found, {}), None, needs_places=True
        )
        navigator = Navigator([Cameras(camera)], start=pose(0), threaded=False, listeners=[keeper])
        for tenth in range(6):
            spent, misses = 0.0, []
            for seconds in (600 * tenth + np.arange(3000) / 5).tolist():
                image, depth = cast(camera, pose(seconds).matrix(), boxes)
                began = time.process_time()
                navigator.push("camera", Shot(seconds, [image], depth))
                state = navigator.state(seconds)
                spent += time.process_time() - began
                misses.append(state.world_T_body.range(pose(seconds)))
            places = len(navigator._sources[0]._memory._graph.places)
            figures = f"{spent / 3:.2f}", f"{memory():.0f}", places, f"{np.median(misses):.3f}"
            rows.append([f"{10 * tenth} to {10 * tenth + 10}", *figures])
            print(*rows[-1], file=sys.stderr)
    print_table("An hour", ["Minutes", "ms a frame", "MB", "Places", "Median error (m)"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (killed, hour)})
