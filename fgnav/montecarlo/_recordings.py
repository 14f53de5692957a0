"""Real recordings as a scenario: a seed chooses where in a recording its run starts."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fgnav import io
from fgnav.errors import InputError, NoAnswerError
from fgnav.evaluation import compare
from fgnav.evaluation.internal import Alignment
from fgnav.factors import Trajectory
from fgnav.fusion import Fused, Sources, fuse
from fgnav.fusion.internal import stretch_of
from fgnav.io.internal import at_frames, collected_notes, read_true_path, truth_in
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.vision import METHODS, Navigation

_LATEST_START = 0.5  # as a share of the recording's time
_ALIGNMENTS: dict[int, Alignment] = {0: "none", 6: "rigid", 7: "similarity"}
_METRICS = {
    "error": ("m", "The RMS error of the smoothed positions"),
    "online_error": ("m", "The same for the online positions"),
    "alignment": ("dof", "7 for a similarity, 6 if rigid, 0 for none and the horizontal error"),
    "sound": ("", "The share of runs whose verdict is sound"),
}


@dataclass(frozen=True, eq=False)
class Excerpt:
    """`truth` is the first camera's if there is one; `is_placed` if it is in the fixes' world."""

    sources: Sources
    truth: Trajectory
    is_placed: bool

    def freedom(self, *, metric: bool) -> int:
        """The degrees of freedom of the alignment that a path gets."""
        return 0 if self.is_placed else 6 if metric else 7

    def error(self, path: Trajectory, *, metric: bool) -> float:
        """The RMS error of the first camera's positions; horizontal if nothing is aligned."""
        found = compare(path, self.truth, alignment=_ALIGNMENTS[self.freedom(metric=metric)])
        offsets = (found.aligned.positions - found.truth.positions)[:, : 3 - self.is_placed]
        return float(np.sqrt(np.sum(offsets**2) / len(offsets)))


def read_with_truth(recording: Path, truth_file: Path, use: list[str] | None = None) -> Excerpt:
    with collected_notes():
        sources = io.read_sources(recording, use=use)
        log, form = read_true_path(truth_file, sources.origin)
        truth = at_frames(truth_file, log, sources.frame_numbers, sources.times)[0]
    is_placed = _has_fixes(sources) and form == ("degrees" if sources.origin else "metres")
    return Excerpt(sources, _of_camera(truth, sources) if log.of_body else truth, is_placed)


def _excerpt(seed: int, *, folder: str = "", recording: str = ".", use: str = "") -> Excerpt:
    """Seed 0 has it all. The other starts are random, and so independent for one recording."""
    path = Path(folder, recording)
    if not folder or (file := truth_in(path)) is None:
        raise InputError(f"{path} is no recording with a truth; name a folder with --recordings")
    try:
        whole = read_with_truth(path, file, use.replace("+", ",").split(",") if use else None)
        if not seed:
            return whole
        share = np.random.default_rng(seed).uniform(0, _LATEST_START)
        sources = stretch_of(whole.sources, share * float(np.ptp(whole.sources.times)), None)
    except InputError as error:  # one bad recording must not end the study of the others
        raise NoAnswerError(str(error)) from error
    return Excerpt(sources, whole.truth, whole.is_placed and _has_fixes(sources))


def _has_fixes(sources: Sources) -> bool:
    return any(measurement.source == "fixes" for _, measurement in sources.measurements)


def _of_camera(path: Trajectory, sources: Sources) -> Trajectory:
    if sources.camera is None:
        return path
    return Trajectory(path.times, path.poses @ sources.camera.body_T_camera.matrix())


def _fuse(method: str, world: Excerpt) -> Fused:
    return fuse(world.sources, method=method)


def _score(world: Excerpt, estimate: Fused | Navigation) -> dict[str, Metric]:
    result = estimate.tracking.navigation if isinstance(estimate, Fused) else estimate
    if not isinstance(result, Navigation):
        raise not_scored(estimate, "a Fused or a Navigation")

    def error(body: Trajectory) -> Metric:
        path = _of_camera(body, world.sources)
        return Metric(world.error(path, metric=result.metric), average="rms", unit="m")

    return {
        "error": error(result.smoothed),
        "online_error": error(result.online),
        "alignment": Metric(world.freedom(metric=result.metric), average="max", unit="dof"),
        "sound": Metric(float(result.verdict.level == "sound")),
    }


_BARE = Scenario(_excerpt, {}, score=_score, metrics=_METRICS)
RECORDINGS = replace(
    _BARE.with_methods({method: partial(_fuse, method) for method in METHODS}),
    default_methods=("lba",),
)
