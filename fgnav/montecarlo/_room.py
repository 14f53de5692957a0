"""The rendered room and corridor, as scenarios for `simulate` and `bench`, with two baselines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np

from fgnav.appearance import SequenceLocator, find_heading, train_atlas
from fgnav.appearance.internal import INSIDE_95, KernelTrainer, Singles, relit, squared_sigmas
from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.core.timing import stopwatch
from fgnav.factors import AppearanceFix
from fgnav.io.internal import write_survey
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.scenarios import Survey, corridor, room, room_pan_tilt
from fgnav.scenarios.internal import Images

if TYPE_CHECKING:
    from fgnav.report import Report

Baseline = Callable[[Images, Floats], Callable[[Images], Floats]]

_COMPONENTS = 64  # principal ones, of the baseline `pca`
_WRONG = 1.0  # metres along the corridor
_INSIDE = {"inside_95": ("", "The share of accepted fixes with the truth in their 95% ellipse")}
_ROOM_METRICS = _INSIDE | {
    "accepted": ("", "The share of images that are accepted"),
    "training_seconds": ("s", "The time to train an atlas"),
    "query_seconds": ("s", "The time to locate one image"),
    "heading_error": ("degrees", "The heading's error, from sweeps on the spot"),
}
_CORRIDOR_METRICS = _INSIDE | {
    "error": ("m", "The mean error of the accepted fixes"),
    "right": ("", f"The share of images that are accepted within {_WRONG:g} m"),
    "wrong": ("", "The share that are accepted farther off"),
}


def nearest_image(images: Images, positions: Floats) -> Callable[[Images], Floats]:
    """The position of the training image that correlates best."""
    known = np.array([_pixels(image) for image in images])
    return lambda image: np.asarray(positions[(known @ _pixels(image)).argmax()])


def principal_components(images: Images, positions: Floats) -> Callable[[Images], Floats]:
    """The pixels' principal components, with the default's relit copies and its interpolator."""
    rng = np.random.default_rng(0)
    _, firsts, at = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    rows = np.concatenate([np.arange(len(images)), firsts])
    known = np.array([_pixels(i) for i in (*images, *(relit(i, rng) for i in images[firsts]))])
    centred = known - known.mean(axis=0)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -_COMPONENTS:].T @ centred
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    interpolate = KernelTrainer(rng)(known @ axes.T, positions[rows], at.ravel()[rows])
    return lambda image: interpolate(axes @ _pixels(image))[0]


def _pixels(image: Images | Singles) -> Singles:
    """Small, and normalised against brightness and contrast."""
    small = cv2.resize(image.astype(np.float32), (64, 48), interpolation=cv2.INTER_AREA).ravel()
    small -= small.mean()
    return np.asarray(small / (np.linalg.norm(small) + 1e-9))


def _baseline(train: Baseline, survey: Survey) -> Floats:
    locate = train(survey.images, survey.positions)
    return np.array([locate(image) for image in survey.test_images])


def _score(
    unit: str, survey: Survey, estimate: Sequence[AppearanceFix] | Floats
) -> dict[str, Metric]:
    """In a room, refused images count towards the error too."""
    fixes = [each for each in estimate if isinstance(each, AppearanceFix)]
    positions = np.array([fix.position for fix in fixes] or estimate)
    if positions.shape != survey.test_positions.shape:
        raise not_scored(estimate, "an AppearanceFix or a position for each test image")
    errors = positions - survey.test_positions
    distances = np.linalg.norm(errors, axis=1)
    metrics = {"error": Metric(distances.mean(), unit=unit)}
    if not fixes:
        return metrics
    accepted = np.array([fix.accepted for fix in fixes])
    if survey.headings is None:
        metrics["accepted"] = Metric(accepted.mean())
    else:
        metrics["error"] = Metric(distances[accepted].mean(), unit=unit)
        metrics["right"] = Metric(np.mean(accepted & (distances <= _WRONG)))
        metrics["wrong"] = Metric(np.mean(accepted & (distances > _WRONG)))
    covariances = np.array([fix.covariance[:2, :2] for fix in fixes])
    inside = squared_sigmas(errors[accepted], covariances[accepted]) <= INSIDE_95
    return metrics | {"inside_95": Metric(inside.mean())}


def _localize(method: str, unit: str, survey: Survey, *, camera: bool = False) -> dict[str, Metric]:
    """Beside the score, it gives what only an atlas has."""
    seconds: list[float] = []
    with stopwatch(seconds.append):
        lens = survey.camera if camera else None
        atlas = train_atlas(
            survey.images, survey.positions, headings=survey.heading, camera=lens, method=method
        )
    with stopwatch(seconds.append):
        fixes = [atlas.locate(image) for image in survey.test_images]
    metrics = _score(unit, survey, fixes) | {
        "training_seconds": Metric(seconds[0], unit="s"),
        "query_seconds": Metric(seconds[1] / len(fixes), unit="s"),
    }
    if len(survey.sweep_images):
        found = find_heading(atlas, survey.sweep_images, survey.sweep_odometry).pose.theta()
        miss = math.degrees(abs(wrap(found - survey.sweep_truth[-1, 2])))
        metrics["heading_error"] = Metric(miss, unit="degrees")
    return metrics


def _follow(survey: Survey, *, sequence: bool) -> list[AppearanceFix]:
    assert survey.headings is not None
    atlas = train_atlas(survey.images, survey.positions, headings=survey.headings)
    locate = SequenceLocator(atlas).locate if sequence else atlas.locate
    return [locate(image) for image in survey.test_images]


def _picture(survey: Survey) -> "Report":
    from fgnav.report.internal import survey_report

    return survey_report(survey)


def _bare(world: Callable[..., Survey], unit: str, metrics: dict[str, tuple[str, str]]) -> Scenario:
    score = partial(_score, unit)
    return Scenario(world, {}, score=score, metrics=metrics, write=write_survey, picture=_picture)


def _room(
    world: Callable[..., Survey], unit: str, more: dict[str, Callable[[Survey], dict[str, Metric]]]
) -> Scenario:
    error = {"error": (unit, "The mean error of all test images")}
    baselines = _bare(world, unit, error | _ROOM_METRICS).with_methods(
        {"nearest": _NEAREST, "pca": partial(_baseline, principal_components)}
    )
    atlases = {method: partial(_localize, method, unit) for method in ("kernel", "network")}
    usual: dict[str, Any] = {**atlases, **baselines.methods}
    return replace(baselines, methods={**usual, **more}, default_methods=tuple(usual))


_NEAREST = partial(_baseline, nearest_image)
ROOM = _room(room, "m", {"kernel-camera": partial(_localize, "kernel", "m", camera=True)})
ROOM_PAN_TILT = _room(room_pan_tilt, "rad", {})
CORRIDOR = _bare(corridor, "m", _CORRIDOR_METRICS).with_methods(
    {
        "single": partial(_follow, sequence=False),
        "sequence": partial(_follow, sequence=True),
        "nearest": _NEAREST,
    }
)
