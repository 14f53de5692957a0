"""Training on a route: its views, and thresholds from what its own images do when hidden."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from fgnav.appearance._answers import HeldOut
from fgnav.appearance._energy import Singles
from fgnav.appearance._layout import FEWEST_PLACES, Traversal, usual_step
from fgnav.appearance._patches import PatchBasis, mirrored
from fgnav.appearance._pipeline import Grey, ImagePipeline, Look, is_blank
from fgnav.appearance._queries import VECTOR_CHANCE, Basis, Matches, VectorBasis, kept_of, query_of
from fgnav.appearance._retrieval import PlaceIndex
from fgnav.appearance._route import Route, RouteErrorModel
from fgnav.appearance._route_map import (
    RouteMap,
    perfect_score,
    successive_of_one_pass,
)
from fgnav.core.arrays import Floats, Ints
from fgnav.core.planar import wrap_all
from fgnav.errors import InputError, NoAnswerError

_SAME_VIEW = 0.95  # a correlation with the last view from which an image adds nothing
_SAME_AT_REST = 0.5  # the same while the camera stands; people may pass
_AT_REST = 0.05  # steps
_LAGS = 2 ** np.arange(7)  # in views: the neighbours whose scores give a view's range
_MOST_MEASURED = 1000  # views whose range is measured
STRANGERS = 30  # images that are mirrored or inverted, to stand for those from elsewhere
_MOST_HIDDEN = 300  # views that are held out in turn
_STRETCHES = 10  # of a route, each of which stands once for a place off it
# The tail's scale, as a share of the 30% quantile of the evidence from elsewhere, and its least.
_TAIL, _LEAST_TAIL = 0.75, 0.07
_THRESHOLDS = (2.4, 5.0)  # in tails; some 2% of the evidence from elsewhere exceeds the larger
_LEAST_THRESHOLD = 0.4  # half as much again as the rivals; chance gives that on any route
_STEEPEST = math.radians(30)  # a camera that is tilted more does not see a turn as a shift


def train_route(
    pipeline: ImagePipeline,
    traversal: Traversal,
    thumbnails: Sequence[Grey],
    looks: Sequence[Look],
    seed: int,
) -> tuple[Route, list[str]]:
    """The route, and warnings about it. `thumbnails` and `looks` have the traversal's images."""
    rng, warnings = np.random.default_rng(seed), list[str]()
    usable = np.flatnonzero([not is_blank(small) for small in thumbnails])
    if blank := len(thumbnails) - len(usable):
        warnings.append(f"{blank} blank images are left out")
    _require_views(len(usable), len(thumbnails))
    cells = np.array([pipeline.features(looks[index]) for index in usable.tolist()])
    kind = VectorBasis if pipeline.descriptor else PatchBasis
    # Fitted twice, or a long stop would pass for what is usual on the route.
    kept, frozen = _distinct_views(kind.fit(cells, rng), cells, traversal.positions[usable])
    _require_views(len(kept), len(thumbnails))
    if frozen:
        warnings.append(f"{frozen} images repeat the one before while the position moves on")
    cells, chosen = cells[kept], usable[kept]
    if pipeline.descriptor:  # many descriptors are blind to a mirror
        whole = [look for look in looks if look.ndim > 1]
        strangers = [pipeline.features(whole[i][::-1, ::-1]) for i in evenly(len(whole), STRANGERS)]
    else:
        strangers = [mirrored(each) for each in cells[evenly(len(cells), STRANGERS)]]
    poses = traversal.positions[chosen], traversal.headings[chosen]
    route_map = _map(kind.fit(cells, rng), cells, strangers, *poses, rng)
    measures_turns = traversal.headings_known and pipeline.is_level(_STEEPEST)
    route = _with_error_model(
        pipeline, traversal.name, route_map, cells, strangers, measures_turns=measures_turns
    )
    if (share := route.held_out.accepted.mean()) < 0.8:
        warnings.append(
            f"only {share:.0%} of the held-out images are accepted; take them closer together, "
            "or locate images in sequence"
        )
    if (share := route.calibration.false_alarms) > 0.1:
        warnings.append(
            f"{share:.0%} of the images look like another place of the route, too; "
            "an image from a similar place off the route may be accepted"
        )
    if (sigma := math.degrees(route.calibration.turn_sigma)) > 10:
        warnings.append(f"the headings miss the images' turns by {sigma:.0f} degrees; check them")
    return route, warnings


def _require_views(views: int, images: int) -> None:
    if views < FEWEST_PLACES:
        raise InputError(
            f"of {images} images only {views} are neither blank nor repeated; a route needs "
            f"at least {FEWEST_PLACES} different views"
        )


def _distinct_views(basis: Basis, cells: Singles, positions: Floats) -> tuple[Ints, int]:
    """The images that differ from the last one kept, and how many are frozen frames."""
    step, kept, frozen = usual_step(positions), [0], 0
    last = kept_of(basis, cells[0])
    for index in range(1, len(cells)):
        patches = kept_of(basis, cells[index])
        at_rest = np.linalg.norm(positions[index] - positions[kept[-1]]) < _AT_REST * step
        frozen += not at_rest and np.array_equal(cells[index], cells[index - 1])
        if basis.correlation(patches, last) < (_SAME_AT_REST if at_rest else _SAME_VIEW):
            kept.append(index)
            last = patches
    return np.array(kept), frozen


def _map(
    basis: Basis,
    cells: Singles,
    strangers: list[Singles],
    places: Floats,
    headings: Floats,
    rng: np.random.Generator,
) -> RouteMap:
    patches, step = np.array([kept_of(basis, each) for each in cells]), usual_step(places)
    index, chance = None, VECTOR_CHANCE
    if isinstance(basis, PatchBasis):
        index = PlaceIndex.fit(patches, map(basis.dense, cells), rng)
        # On a short route all views overlap, but none is like a mirror image.
        others = [
            query_of(basis, each).match(patches, rng.choice(len(cells), 8)).scores
            for each in strangers
        ]
        chance = min(float(np.median(others) / np.median([perfect_score(p) for p in patches])), 0.5)
    ranges = _ranges(basis, cells, patches, places, math.sqrt(chance), step)
    return RouteMap(places, headings, patches, ranges, chance, step, basis, index)


def _ranges(
    basis: Basis, cells: Singles, patches: Singles, places: Floats, level: float, step: float
) -> Floats:
    """For each view, the distance at which the scores of the views round it fall to `level`."""
    from scipy.ndimage import median_filter

    passes = np.concatenate([[0], np.cumsum(~successive_of_one_pass(places, step))])
    measured, ranges = evenly(len(cells), _MOST_MEASURED), []
    for index in measured:
        query, both_ways = query_of(basis, cells[index]), []
        for others in (index - _LAGS, index + _LAGS):
            inside = others[(others >= 0) & (others < len(cells))]
            views = inside[passes[inside] == passes[index]]
            scores = query.match(patches, views).scores / perfect_score(patches[index])
            scores = np.minimum.accumulate([1, *scores])
            distances = [0, *np.linalg.norm(places[views] - places[index], axis=1)]
            both_ways.append(np.interp(-math.log(level), -np.log(scores), distances))
        ranges.append(max(both_ways))  # the other way may be cut short by the route's end
    usual = max(float(np.median(ranges)), step / 2)
    smooth = median_filter(ranges, 5, mode="mirror").clip(usual / 2, 3 * usual)
    return np.asarray(np.interp(np.arange(len(cells)), measured, smooth))


def _with_error_model(
    pipeline: ImagePipeline,
    name: str,
    route_map: RouteMap,
    cells: Singles,
    strangers: list[Singles],
    *,
    measures_turns: bool,
) -> Route:
    sample = evenly(len(cells), _MOST_HIDDEN)
    foreign = [route_map.search(query_of(route_map.basis, each)) for each in strangers]
    rival = float(np.median([found.scores.max() for found in foreign]))
    nothing = np.zeros((0, 2))
    unset = HeldOut(nothing, nothing, np.zeros((0, 2, 2)), np.zeros(0, bool), nothing)
    route = Route(name, route_map, RouteErrorModel(0, 0, 0, rival, np.zeros(2), 0, 0), unset)

    fixes, matches, fitted = [], [], []
    for index in sample:
        query = query_of(route_map.basis, cells[index])
        matches.append(found := route_map.search(query, hidden=np.arange(len(cells)) == index))
        fixes.append(
            route.locate(pipeline, query, found, np.ones(len(found.views)), found.scores).fix
        )
        fitted.append(route_map.between(query, np.union1d(found.views, [index]))[0])
    elsewhere = list(_from_elsewhere(route_map, cells, sample[::2], foreign))
    least = 0.0
    if pipeline.descriptor:
        # One vector fits any place of its kind, and the route may have only one of that kind.
        least = float(np.median([route.rivalry(found) for found in elsewhere]))
        route = replace(route, calibration=replace(route.calibration, least_rival=least))
    threshold, tail = _threshold(_best_evidence(route, elsewhere), _best_evidence(route, matches))

    truth, estimates = route_map.places[sample], np.array([fix.position for fix in fixes])
    errors = np.linalg.norm(estimates - truth, axis=1)
    _require_order(errors, truth)
    directions = np.array([route_map.direction(index) for index in sample])
    along = np.abs(np.sum((estimates - truth) * directions, axis=1))
    across = np.sqrt(np.maximum(errors**2 - along**2, 0))
    turns = np.abs(wrap_all(np.array([fix.heading for fix in fixes]) - route_map.headings[sample]))
    # Sigmas from the 90% quantile of a half-normal, which a few wrong places do not move.
    right = errors <= np.maximum(route_map.radii[sample], np.median(errors))
    *sigmas, turn_sigma = (np.quantile(each[right], 0.9) / 1.645 for each in (along, across, turns))
    turn_sigma = float(turn_sigma + 1e-9) if measures_turns else 0.0
    false_alarms = float(np.mean(_best_evidence(route, elsewhere) >= threshold))
    calibration = RouteErrorModel(
        threshold, tail, false_alarms, rival, np.array(sigmas), turn_sigma, least
    )
    route = replace(route, calibration=calibration)
    accepted = [not route.refusal(found) for found in matches]
    covariances = np.array([fix.covariance for fix in fixes])
    covariances += [route_map.oriented(index, *np.square(sigmas)) for index in sample]
    held_out = HeldOut(truth, estimates, covariances, np.array(accepted), np.array(fitted))
    return replace(route, held_out=held_out)


def _from_elsewhere(
    route_map: RouteMap, cells: Singles, sample: Ints, foreign: Sequence[Matches]
) -> Iterator[Matches]:
    """What each image finds on the route if its own place is not there. If the route is too short
    to have another place, it is what a `foreign` image finds.

    Whitening makes the vectors that it was fitted to less alike than new ones are. So each stretch
    is hidden whole, and from the whitening too. That of patches rests on too many to need it.
    """
    is_vector, stand_ins = isinstance(route_map.basis, VectorBasis), cycle(foreign)
    count = min(_STRETCHES, len(sample)) if is_vector else len(sample)
    for stretch in np.array_split(sample, count):
        near = [route_map.distances(slice(None), i) <= 2 * route_map.radii[i] for i in stretch]
        rest, hidden = route_map, np.any(near, axis=0)
        too_short = hidden.mean() >= 0.5
        if is_vector and not too_short:
            basis = VectorBasis.fit(cells[~hidden])
            rest = replace(rest, basis=basis, patches=np.array([kept_of(basis, c) for c in cells]))
        for index, found in zip(stretch, stand_ins, strict=False):
            query = query_of(rest.basis, cells[index])
            yield found if too_short else rest.search(query, hidden=hidden)


def _best_evidence(route: Route, searches: Sequence[Matches]) -> Floats:
    return np.array([route.evidence(found).max() for found in searches])


def _threshold(elsewhere: Floats, held_out: Floats) -> tuple[float, float]:
    """The threshold and the tail, from the evidence that images found without their place, and
    without their view alone.

    The tail goes by the lower half of the first, which look-alike places do not move. Where many
    look alike the threshold is lowered, for the sake of a second pass with less evidence.
    """
    tail = max(_TAIL * float(np.quantile(elsewhere, [0.2, 0.3, 0.4]).mean()), _LEAST_TAIL)
    threshold = np.clip(0.4 * np.median(held_out), *np.multiply(_THRESHOLDS, tail))
    return max(float(threshold), _LEAST_THRESHOLD), tail


def _require_order(errors: Floats, truth: Floats) -> None:
    missed, spread = np.median(errors), np.linalg.norm(truth - truth.mean(axis=0), axis=1).mean()
    if missed > spread / 2:
        raise NoAnswerError(
            f"the images do not tell the positions apart (held-out error {missed:.3g}); "
            "successive images must overlap, and each must stand beside its own position"
        )


def evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
