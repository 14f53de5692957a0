"""Training on a grid: its map, and its error model from positions that are held out in turn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fgnav.appearance._answers import HeldOut
from fgnav.appearance._energy import Singles, half_precision
from fgnav.appearance._grid import Grid
from fgnav.appearance._grid_errors import GridErrorModel
from fgnav.appearance._grid_map import GridMap, RawEstimate
from fgnav.appearance._layout import GridLayout
from fgnav.appearance._pipeline import METHODS, ImagePipeline, Look, Trainer
from fgnav.core.arrays import Floats, Ints
from fgnav.errors import NoAnswerError

_FOLDS = 5  # of the cross-validation
_TILE_ROWS = 1300  # more descriptors than this are cut into tiles: a fit's cost is cubic
_OVERLAP = 2.1  # spacings by which a tile reaches into its neighbours: two rows of places


@dataclass(frozen=True)
class _Examples:
    """Descriptors, each with the index of its place and what the interpolator is to answer.

    First come the images as taken, then one for each place in other light, then turned ones.
    """

    descriptors: Singles
    at: Ints
    answers: Floats


def _examples(
    pipeline: ImagePipeline, group: GridLayout, looks: Sequence[Look], rng: np.random.Generator
) -> _Examples:
    count, firsts = len(looks), np.unique(group.at, return_index=True)[1]
    sources = np.concatenate([np.arange(count), firsts, np.arange(count if pipeline.camera else 0)])
    turns = pipeline.reach * rng.uniform(-0.5, 0.5, len(sources))
    turns[: count + len(firsts)] = 0
    descriptors = np.empty((len(sources), len(pipeline.describe(looks[0]))), np.float32)
    for row, source in enumerate(sources):
        image = relit(looks[source], rng) if 0 <= row - count < len(firsts) else looks[source]
        descriptors[row] = pipeline.describe(image, group.turns[source] - turns[row])
    answers = np.column_stack([group.places[group.at[sources]], turns])
    return _Examples(descriptors, group.at[sources], answers if pipeline.camera else answers[:, :2])


def train_grid(
    pipeline: ImagePipeline, group: GridLayout, looks: Sequence[Look], seed: int
) -> tuple[Grid, list[str]]:
    """The grid, and warnings about it. `looks` has the group's images."""
    rng = np.random.default_rng(seed)
    count, places = len(looks), np.arange(len(group.places))
    examples = _examples(pipeline, group, looks, rng)
    folds = rng.permutation(group.spots.max() + 1)[group.spots] % _FOLDS
    trainer = METHODS[pipeline.method].trainer(rng)
    guesses: dict[int, RawEstimate] = {}
    for fold in range(_FOLDS):
        partial = _fit(trainer, group, examples, places[folds != fold], rng)
        for row in np.flatnonzero(folds[examples.at[: count + len(places)]] == fold).tolist():
            if pipeline.camera is None or row >= count:
                guesses[row] = partial.guess(examples.descriptors[row])
            else:  # the search must not start at the answer
                start = group.turns[row] + pipeline.reach * rng.uniform(-1, 1)
                guesses[row] = partial.search(pipeline, looks[row], start)
    whole = _fit(trainer, group, examples, places, rng)
    ordered = [guesses[row] for row in range(len(guesses))]
    held, in_other_light = ordered[:count], ordered[count:]

    truth, estimates = group.places[group.at], np.array([guess.position for guess in held])
    errors = estimates - truth
    missed, spread = (np.linalg.norm(e, axis=1).mean() for e in (errors, truth - truth.mean(0)))
    if missed > spread / 2:
        raise NoAnswerError(
            f"the images do not tell the positions apart (held-out error {missed:.3g}); "
            "check that each file stands beside its own position"
        )
    if pipeline.camera is not None:
        errors = np.column_stack([errors, [guess.turn for guess in held] - group.turns])
    # Upside down, an image is like one from elsewhere.
    sample = looks[:: count // 40 + 1]
    foreign = [whole.guess(pipeline.describe(image[::-1, ::-1])).novelty for image in sample]
    calibration = GridErrorModel.fit(held, errors, in_other_light, float(np.median(foreign)))
    held_out = HeldOut(
        truth,
        estimates,
        np.array([calibration.covariance(guess)[:2, :2] for guess in held]),
        np.array([not calibration.refusal(guess) for guess in held]),
        np.array([whole.guess(row).position for row in examples.descriptors[:count]]),
    )
    grid = Grid(group.name, group.heading, whole, calibration, held_out)
    return grid, _warnings(pipeline, group, held_out)


def relit(small: Look, rng: np.random.Generator) -> Singles:
    """The image under another gamma. Exposure needs no training: the descriptors ignore it."""
    gamma = math.exp(rng.choice([-1, 1]) * rng.uniform(0.2, 0.6))
    return np.asarray(np.rint(255 * (np.arange(256) / 255) ** gamma), np.float32)[
        small.astype(np.uint8)
    ]


def _fit(
    trainer: Trainer, group: GridLayout, examples: _Examples, chosen: Ints, rng: np.random.Generator
) -> GridMap:
    """The map of the chosen places alone."""
    places, tree = group.places[chosen], KDTree(group.places[chosen])
    tiles, interpolators = np.zeros(len(chosen), np.int64), []
    for index, tile in enumerate(_tiles(places, np.bincount(examples.at)[chosen])):
        tiles[tile] = index
        around = np.concatenate(tree.query_ball_point(places[tile], _OVERLAP * group.spacing))
        rows = np.flatnonzero(np.isin(examples.at, chosen[around]))
        if len(rows) > 2 * _TILE_ROWS:  # very many images of each place
            rows = np.sort(rng.choice(rows, 2 * _TILE_ROWS, replace=False))
        spots = group.spots[examples.at[rows]]
        interpolators.append(trainer(examples.descriptors[rows], examples.answers[rows], spots))
    looks = np.zeros((len(group.places), examples.descriptors.shape[1]), np.float32)
    for place, descriptor in zip(group.at, examples.descriptors, strict=False):
        looks[place] += descriptor
    looks /= np.bincount(group.at)[:, None]
    return GridMap(
        places, half_precision(looks[chosen]), group.spacing, tiles, tuple(interpolators)
    )


def _tiles(places: Floats, rows: Ints) -> list[Ints]:
    """Halve the places across their longer side until each part has few enough rows."""
    parts, done = [np.arange(len(places))], []
    while parts:
        part = parts.pop()
        if rows[part].sum() <= _TILE_ROWS or len(part) < 64:
            done.append(part)
        else:
            along = places[part, np.ptp(places[part], axis=0).argmax()]
            parts += np.array_split(part[along.argsort(kind="stable")], 2)
    return done


def _warnings(pipeline: ImagePipeline, group: GridLayout, held_out: HeldOut) -> list[str]:
    warnings = []
    if (share := held_out.accepted.mean()) < 0.9:
        warnings.append(f"only {share:.0%} of the held-out images are accepted; take more, closer")
    if len(group.places) < 50:
        warnings.append(f"with {len(group.places)} positions the covariances are rough")
    if pipeline.camera is None and np.ptp(group.turns) > math.radians(0.2):
        warnings.append("the headings vary; with the camera's calibration that would be corrected")
    far = held_out.errors > max(group.spacing, 10 * float(np.median(held_out.errors)))
    if far.any():
        x, y = held_out.positions[held_out.errors.argmax()]
        warnings.append(
            f"{far.sum()} images look far from their positions, most so at ({x:g}, {y:g})"
        )
    return warnings
