"""Does each of the camera's rules for hard cases earn its place? [RULE ...]

Each is switched off in turn. Every recording runs whole, and from a third of its frames on; the
errors are given as ratios to those with all rules. The tracks are found once, so rules of the
image front end are not among these.
"""

import math
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
from common import DATA, print_table

from fgnav.errors import FgnavError
from fgnav.fusion import fuse
from fgnav.io.internal import truth_in
from fgnav.montecarlo._recordings import _of_camera, read_with_truth

RECORDINGS = [f"kitti-drive-{n:04}" for n in (1, 5, 9, 20, 22, 27, 35, 36, 42)]
RECORDINGS += ["kitti00-tracks", "kitti00-images", "kitti07-stereo", "euroc-v101-tracks"]
RECORDINGS += ["euroc-mh01", "tum-rgbd", "kitchen", "tsukuba", "replica", "ardrone", "dino-ring"]
MOST_FRAMES, CLEARLY = 1000, 1.5
# What is replaced, within fgnav.vision, and by what.
RULES = {
    "Weights of tracks": ("_light._LEARNT_SPREAD", 1e6),
    "A track returns": ("_matching.rejoin", lambda _, view: (view.slots[:0],) * 2),
    "Held to its speed": ("_front_end._FIRM_SUPPORT", 0),
    "Held to its axis": ("_motion._FEWEST_DIRECTIONS", math.inf),
    "The speed overrules": ("_front_end._SPEED_GATE", math.inf),
    "Going on by far points": ("_front_end.FrontEnd._follow_velocity", lambda *_: None),
    "Priors on old lengths": ("_updates.anchor", lambda _: []),
    "Fitting sparse blocks again": ("_light._FEW_TRACKS", 0),
    "Sparse tracks": ("_light.Light._is_sparse", lambda *_: False),
    "Repeated pixels": ("_repeats._first_repeat", lambda *_: None),
    "Flat ground": ("_scene._FLAT_SHARE", 1.0),
}


def excerpts():
    for name in RECORDINGS:
        world = read_with_truth(DATA / name, truth_in(DATA / name))
        sources = replace(world.sources, refine_lens=False)
        recorded = sources.frames.rows(slice(0, MOST_FRAMES))
        recorded = replace(recorded, seen=[frame for frame, _ in recorded()])
        for first in (0, len(recorded.times) // 3):
            rows = slice(first, len(recorded.times))
            own = {"times": sources.times[rows], "frame_numbers": sources.frame_numbers[rows]}
            yield name, world, replace(sources, frames=recorded.rows(rows), **own)


def outcome(world, sources):
    """The error, and whether the run is sound."""
    try:
        result = fuse(sources, keyframes=True).tracking.navigation
    except FgnavError:
        return math.inf, False
    error = world.error(_of_camera(result.smoothed, sources), metric=result.metric)
    return error, result.verdict.level == "sound"


def rows(names):
    cases = list(excerpts())
    usual, were_sound = np.transpose([outcome(*case[1:]) for case in cases])
    for rule in names:
        target, stand_in = RULES[rule]
        with mock.patch(f"fgnav.vision.{target}", stand_in):
            errors, are_sound = np.transpose([outcome(*case[1:]) for case in cases])
        ratios = np.where(errors == usual, 1.0, errors / usual)  # both may have failed
        mean = np.exp(np.log(ratios[np.isfinite(errors + usual)]).mean())
        counts = (
            np.sum(ratios > CLEARLY),
            np.sum(ratios < 1 / CLEARLY),
            np.sum(are_sound < were_sound),
        )
        yield [rule, f"{mean:.2f}", *counts, f"{ratios.max():.2g}, {cases[ratios.argmax()][0]}"]


if __name__ == "__main__":
    header = ["Without", "Geometric mean", "Worse by half", "Better by a third"]
    header += ["No longer sound", "Worst"]
    print_table(f"{2 * len(RECORDINGS)} runs", header, rows(sys.argv[1:] or RULES))
