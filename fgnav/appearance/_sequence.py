"""Images in the order taken: a forward filter over each route's views and the speed along it."""

from collections import deque
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._answers import LocalFix
from fgnav.appearance._atlas import Atlas
from fgnav.appearance._energy import Singles
from fgnav.appearance._pipeline import ImagePipeline, Look
from fgnav.appearance._queries import VectorBasis, query_of
from fgnav.appearance._route import LEAST_PROBABILITY, Route
from fgnav.core.arrays import Floats, Ints, finite_array
from fgnav.factors import AppearanceFix

# Views for each image, and how likely each is at first.
_SPEEDS = np.array([-2, -1, -0.4, 0, 0.2, 0.5, 0.75, 1, 1.4, 2, 2.8, 4, 5.5, 7.5, 10])
_SPEED_PRIOR = np.where(_SPEEDS < 0, 0.2, 1) / np.maximum(np.abs(_SPEEDS), 1)
_SPEED_PRIOR /= _SPEED_PRIOR.sum()
_NEXT_SPEED, _ANY_SPEED = 0.15, 0.03  # the chances of such a change, for each image
_SLIP = 0.1  # the chance of being one view ahead of the prediction, or one behind
_STANDING = 2.0  # the log odds against standing, if the image has changed wholly
# With odometry, each speed stands for a direction and an error of its scale.
_SCALES = np.concatenate([[-1.15, -1, -0.87], np.geomspace(0.8, 1.25, len(_SPEEDS) - 3)])
_LEAVING = 0.01  # the chance of leaving the route, for each image
_KIDNAPPED = 1e-4  # the odds of a place that is too far from the last fix to have been reached
_SWITCHING = 0.05  # and of going on along another pass through the same place
_UNRECOGNISED = 0.3  # the likelihood ratio of an image that shows nothing of its place
_FOUND_ANEW = 10.0  # the odds for each view that is just at the threshold; a place has a few
# Where places look alike, the tail is too long, since the filter weighs those places itself.
_MOST_TAIL = 0.1
_TO_FIND = 0.7  # the evidence that is neutral while the camera is lost, in thresholds
_TO_KEEP = -2.0  # and the least that it can be while the camera is followed, in tails
_RECENT, _FEWEST_RECENT = 50, 10  # images whose evidence shows what is usual on this pass
_OUTLYING, _LEAST_SIGMA = 4.0, 0.15  # sigmas below that; and the least sigma, as a share of it
_MOST_LOG_LIKELIHOOD = 9.0  # so that one image cannot overrule a long past
_MOST_VIEWS = 40  # over which the belief is kept
_PATIENCE = 20  # weak images after which keeping a place takes as much as finding it
_SPEED_MARGIN = 1.3  # how much faster than supposed the camera may have gone
# In ranges: how far an error persists along the route, and across it or in the heading.
_PERSISTENCE = np.array([1.0, 8.0])
_LEAST_SHARE = 1e-3  # of a fix's information that counts as new, even at rest


class SequenceLocator:
    """Locates images in the order taken, so that they settle what one image cannot.

    It uses only the past. It finds the route anywhere, and again after it has left it. A grid
    of the atlas answers for each image alone, as in `Atlas.locate`.

    Args:
        independent: Successive fixes on a route share their error, since a pass keeps to its
            side. This widens each covariance, so that a filter or a graph which takes them for
            independent is not overconfident. Without it each is right for its own fix.
    """

    def __init__(self, atlas: Atlas, *, independent: bool = False) -> None:
        self._atlas = atlas
        self._filters = [_RouteFilter(route, independent=independent) for route in atlas._routes]

    def locate(self, image: ArrayLike, *, distance: float | None = None) -> AppearanceFix:
        """Where the next image was taken. Check `accepted` before you use the answer.

        Args:
            image: As for `Atlas.locate`.
            distance: By odometry since the last image, in the unit of the atlas's positions.
                Its sign is ignored. Without it the speed is estimated from the images.

        Raises:
            InputError: It is not an image, or the distance is not finite. Nothing has changed.
        """
        look, fault = self._atlas._look(image)
        if distance is not None:
            distance = abs(float(finite_array(distance, "distance", ())))
        for each in self._filters:
            each.predict(distance)
        pipeline = self._atlas._pipeline
        if fault:  # the image tells nothing, and the belief has only moved on
            answers = [route.answer(pipeline, look) for route in self._atlas._routes]
        else:
            answers = [each.update(pipeline, look) for each in self._filters]
        return self._atlas._choose(look, fault, answers).fix


class _RouteFilter:
    """The belief (m, speeds) in the m likeliest views. What it lacks to 1 is the belief that the
    camera is lost: off the route, or anywhere on it. So the cost does not grow with the route."""

    def __init__(self, route: Route, *, independent: bool) -> None:
        self._route, self._independent = route, independent
        self._last_fix: Floats | None = None
        self._weak = 0.0  # images since the last one that was enough alone
        self._strong = 0  # those that were, since the camera was found
        self._reach, self._pace = 0.0, 0.0  # since that fix, and its growth for each image
        self._views, self._belief = np.zeros(0, np.int64), np.zeros((0, len(_SPEEDS)))
        self._last: Singles | None = None
        self._has_odometry = False
        self._tracking, self._recent = False, deque[float](maxlen=_RECENT)
        places, joins = route.map.places, route.map.joins
        # Each view has some length, so that a turn on the spot can be passed.
        steps = np.linalg.norm(np.diff(places, axis=0), axis=1).clip(route.map.step / 20)
        self._arc = np.concatenate([[0], np.where(joins, steps, route.map.step).cumsum()])
        self._passes = np.concatenate([[0], np.cumsum(~joins)])

    def predict(self, distance: float | None) -> None:
        """Move each belief along its pass, and share it between the two views round its goal."""
        self._has_odometry = distance is not None
        self._reach += _SPEED_MARGIN * (self._pace if distance is None else distance)
        if not len(self._views):
            return
        count, views = len(self._arc), self._views[:, None]
        belief = (1 - _LEAVING) * self._belief @ _speed_changes()
        goals = views + _SPEEDS
        if distance is not None:
            goals = np.interp(
                self._arc[views] + distance * _SCALES, self._arc, np.arange(count), -2, count + 1
            )
        slip = _SLIP * np.abs(goals - views).clip(0.1, 1)
        before, share = np.floor(goals).astype(np.int64), goals % 1
        shares = [
            slip * (1 - share),
            (1 - 2 * slip) * (1 - share) + slip * share,
            (1 - 2 * slip) * share + slip * (1 - share),
            slip * share,
        ]
        wanted = before + np.arange(-1, 3)[:, None, None]
        targets = wanted.clip(0, count - 1)
        # What runs off the end of its pass is lost.
        on_the_pass = (targets == wanted) & (self._passes[targets] == self._passes[views])
        masses = belief * shares * on_the_pass
        self._views, rows = np.unique(targets, return_inverse=True)
        self._belief = np.zeros((len(self._views), len(_SPEEDS)))
        np.add.at(self._belief, (rows.reshape(targets.shape), np.arange(len(_SPEEDS))), masses)
        self._keep_likeliest()

    def update(self, pipeline: ImagePipeline, look: Look) -> LocalFix:
        """Weigh the belief by an image, and give the fix."""
        route, query = self._route, query_of(self._route.map.basis, pipeline.features(look))
        # An image like the last one repeats its evidence, so it counts for less.
        last, self._last = self._last, query.sparse
        weight = (
            1.0 if last is None else 1 - max(route.map.basis.correlation(query.sparse, last), 0)
        )
        self._weigh_speeds(weight)
        found = route.map.search(query, expected=self._views)
        prior = np.zeros((len(found.views), len(_SPEEDS)))
        prior[np.searchsorted(found.views, self._views)] = self._belief
        lost = max(1 - prior.sum(), 0.0)
        links = _SWITCHING * self._on_other_passes(found.views)
        prior += links @ prior - links.sum(axis=0)[:, None] * prior

        evidence, turns = route.evidence(found), route.cost_of_turns(found)
        followed, anew = self._likelihoods(evidence, turns)
        posterior = prior * np.minimum(followed, followed**weight)[:, None]
        if self._last_fix is not None:
            away = np.linalg.norm(route.map.places[found.views] - self._last_fix, axis=1)
            anew[away > self._reach + route.map.radii[found.views]] *= _KIDNAPPED
        posterior += lost * weight * anew[:, None] * _SPEED_PRIOR
        posterior /= posterior.sum() + lost + 1e-300
        self._views, self._belief = found.views, posterior
        self._keep_likeliest()

        belief = posterior.sum(axis=1)
        near = route.map.same_place(found.views, found.views[belief.argmax()])
        settled = belief[near].sum() >= LEAST_PROBABILITY
        self._tracking = settled or (self._tracking and belief.sum() > 0.5)
        self._count_weak(float(evidence[near].max()), weight)
        expected = prior.sum(axis=1) + lost / len(self._arc)
        answer = route.locate(pipeline, query, found, expected, belief)
        if not settled:
            return answer.refused("the images so far do not settle the place")
        # A pass whose images are each enough alone has no need to take one that is not.
        threshold = route.calibration.threshold
        if (evidence - turns)[near].max() < threshold < self._least_evidence():
            return answer.refused("it fits much worse than the images before it")
        if self._independent:
            answer = replace(answer, fix=self._widened(answer.fix, found.views[belief.argmax()]))
        self._recent.append(float(evidence[near].max()))
        self._last_fix, self._reach = answer.fix.position, 0.0
        self._pace = max(posterior.sum(axis=0) @ np.abs(_SPEEDS), 1.0) * route.map.step
        return answer

    def _weigh_speeds(self, change: float) -> None:
        """Where places repeat, one view may fit many images, and the belief would rest there. But
        an image that differs from the last as much as the views do from each other has moved on.
        """
        if self._has_odometry or not len(self._views):
            return
        least = np.minimum(change / self._route.map.changes[self._views], 1) ** 2
        too_slow = np.maximum(least[:, None] - np.abs(_SPEEDS), 0)
        belief = self._belief * np.exp(-_STANDING * change * too_slow)
        self._belief = belief * self._belief.sum() / belief.sum()

    def _widened(self, fix: AppearanceFix, view: int) -> AppearanceFix:
        """Of an error that persists over the length L, a fix after the distance d brings the share
        tanh(d / 2 L) of its information anew, as for a Gauss-Markov process."""
        route, last = self._route.map, self._last_fix
        if last is None:
            return fix
        lengths = np.linalg.norm(fix.position - last) / (_PERSISTENCE * route.ranges[view])
        along, across = np.tanh(lengths / 2).clip(_LEAST_SHARE) ** -0.5
        stretch = across * np.eye(len(fix.covariance))
        stretch[:2, :2] = route.oriented(view, along, across)
        return replace(fix, covariance=stretch @ fix.covariance @ stretch)

    def _likelihoods(self, evidence: Floats, cost_of_turns: Floats) -> tuple[Floats, Floats]:
        """Each view's likelihood over that of being lost: if the camera was followed there, and
        if it is found there anew. Both are exp((evidence - what is neutral) / tail)."""
        threshold = self._route.calibration.threshold
        tail = min(self._route.calibration.tail, _MOST_TAIL)
        anew = (evidence - cost_of_turns - threshold) / tail
        if self._tracking:
            # On a pass with weak matches, whose shifts are arbitrary, a turn says little.
            neutral = self._least_evidence()
            # Weak images get patience only once enough strong ones rule out a look-alike. One
            # vector fits any place of its kind for long, so it never gets any.
            is_vector = isinstance(self._route.map.basis, VectorBasis)
            doubt = max(self._weak / _PATIENCE, 1 - self._strong / _FEWEST_RECENT)
            impatience = 1.0 if is_vector else min(doubt, 1)
            neutral += max(_TO_FIND * threshold - neutral, 0) * impatience
            followed = (evidence - cost_of_turns.clip(max=tail + max(neutral, 0)) - neutral) / tail
        else:  # some wrong place always fits best, and does so for as long as it is in view
            followed = anew + (1 - _TO_FIND) * threshold / tail
        excess = max(followed.max() - _MOST_LOG_LIKELIHOOD, 0.0)
        found_anew = _FOUND_ANEW * np.exp(np.minimum(anew - excess, 2 * _MOST_LOG_LIKELIHOOD))
        return _UNRECOGNISED + np.exp(followed - excess), found_anew

    def _count_weak(self, evidence: float, weight: float) -> None:
        """The better the pass has fitted so far, the more a weak image counts."""
        threshold = self._route.calibration.threshold
        usual = float(np.median(self._recent or [0])) / (2 * threshold)
        self._weak = 0.0 if evidence > threshold else self._weak + weight * max(usual**3, 0.6)
        self._strong = self._strong + (evidence > threshold) if self._tracking else 0

    def _least_evidence(self) -> float:
        """The evidence below which an image speaks for having left the route. A pass by night
        has weak stretches; one that fitted well throughout and then does not has turned off."""
        if len(self._recent) < _FEWEST_RECENT:
            return 0.0
        calibration, usual = self._route.calibration, np.median(self._recent)
        sigma = 1.48 * np.median(np.abs(np.subtract(self._recent, usual)))
        lowest = usual - _OUTLYING * max(sigma, _LEAST_SIGMA * usual)
        return float(np.clip(lowest, _TO_KEEP * calibration.tail, 2 * calibration.threshold))

    def _on_other_passes(self, views: Ints) -> Floats:
        """(m, m): which views lie at each view's position, but are not next to it on the route."""
        places, step = self._route.map.places[views], self._route.map.step
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        along = np.abs(self._arc[views, None] - self._arc[views])
        other = (along > 2 * apart + step) | (self._passes[views, None] != self._passes[views])
        links = other & (apart < self._route.map.radii[views] / 2)
        return np.asarray(links / np.maximum(links.sum(axis=0), 1))

    def _keep_likeliest(self) -> None:
        masses = self._belief.sum(axis=1)
        kept = np.sort(masses.argsort()[-_MOST_VIEWS:])
        kept = kept[masses[kept] > 1e-6]
        self._views, self._belief = self._views[kept], self._belief[kept]


def _speed_changes() -> Floats:
    """(speeds, speeds): the chance of going from the row's speed to the column's."""
    count = len(_SPEEDS)
    changes = _NEXT_SPEED * (np.eye(count, k=1) + np.eye(count, k=-1)) + _ANY_SPEED * _SPEED_PRIOR
    return np.asarray(changes + np.diag(1 - changes.sum(axis=1)))
