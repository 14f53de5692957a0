"""The views along a route: which of them an image shows, and where between them it was taken."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fgnav.appearance._energy import Singles
from fgnav.appearance._layout import PASS_GAP
from fgnav.appearance._patches import correlations
from fgnav.appearance._queries import Basis, Matches, Query, QueryPatches
from fgnav.appearance._retrieval import PlaceIndex
from fgnav.core.arrays import Bools, Floats, Ints

_BEST_VIEWS, _BEST_PEAKS = 16, 20  # how many the coarse search hands on
# The views round the best one are scored too, and again round a new best one, so many times.
_NEIGHBOURS = np.arange(-3, 4)
_MOST_REFINEMENTS = 4
_PLACE_RADIUS, _LEAST_STEPS = 3.0, 4.0  # a place's radius: in ranges, and at least in steps


def perfect_score(patches: Singles) -> float:
    """The score of a view's patches (p, 96) with themselves; 1 unless some are common."""
    return float(np.mean(np.square(patches).sum(axis=1) ** 2)) + 1e-6


@dataclass(frozen=True)
class RouteMap:
    """n views in the order taken.

    Attributes:
        places, headings: (n, 2) and (n,).
        patches: (n, p, 96), or (n, 1, k) for the user's vectors, which need no `index`.
        ranges: (n,), how far along the route a view stays recognisable: there its score has
            fallen to the geometric mean of 1 and `chance`.
        chance: The usual score of two unrelated views.
        step: The usual distance between successive views.
    """

    places: Floats
    headings: Floats
    patches: Singles
    ranges: Floats
    chance: float
    step: float
    basis: Basis
    index: PlaceIndex | None

    @cached_property
    def joins(self) -> Bools:
        """(n - 1,): whether each view and the next are of one pass."""
        return successive_of_one_pass(self.places, self.step)

    @cached_property
    def radii(self) -> Floats:
        """(n,): views within this distance of one show the same place, and are not its rivals."""
        return np.asarray(np.maximum(_PLACE_RADIUS * self.ranges, _LEAST_STEPS * self.step))

    @cached_property
    def changes(self) -> Floats:
        """(n,): 1 less each view's correlation with the next."""
        alike = [self.basis.correlation(*pair) for pair in pairwise(self.patches)]
        return np.asarray(1 - np.clip([*alike, alike[-1]], 0, 0.999))

    def is_end(self, view: int) -> bool:
        """Whether a pass begins or ends with this view."""
        return not (0 < view < len(self.joins) and self.joins[view - 1] and self.joins[view])

    def distances(self, views: Ints | slice, view: int) -> Floats:
        return np.asarray(np.hypot(*(self.places[views] - self.places[view]).T))

    def same_place(self, views: Ints, view: int) -> Bools:
        return np.less_equal(self.distances(views, view), float(self.radii[view]))

    def search(
        self, query: Query, *, expected: Ints | None = None, hidden: Bools | None = None
    ) -> Matches:
        """Score the coarse search's best views, the `expected` ones, and those round the winner.

        Training passes `hidden` (n,) to see what is found without some views.
        """
        if self.index is not None and isinstance(query, QueryPatches):
            likeness = self.index.likeness(query.dense)
        else:
            likeness = self.patches[:, 0] @ query.sparse[0]
        allowed = np.ones(len(likeness), bool) if hidden is None else ~hidden
        likeness[~allowed] = -np.inf
        # The best views may all show one place, so the peaks along the route bring in its rivals.
        rising = np.diff(likeness.clip(-1e9), prepend=-np.inf, append=-np.inf) > 0
        peaks = np.flatnonzero(rising[:-1] & ~rising[1:])
        wanted = np.concatenate(
            [
                _largest(likeness, _BEST_VIEWS),
                peaks[_largest(likeness[peaks], _BEST_PEAKS)],
                peaks[:0] if expected is None else expected,
            ]
        )
        found = query.match(self.patches, np.unique(wanted[allowed[wanted]]))
        for _ in range(_MOST_REFINEMENTS):
            around = (found.views[found.scores.argmax()] + _NEIGHBOURS).clip(0, len(allowed) - 1)
            if not len(new := np.setdiff1d(around[allowed[around]], found.views)):
                break
            found = found.joined(query.match(self.patches, new))
        return found

    def rivals(self, found: Matches, count: int) -> list[float]:
        """The scores of up to `count` places after the best one, in falling order."""
        scores, best = found.scores.copy(), list[float]()
        while len(best) <= count and scores.any():
            best.append(float(scores.max()))
            scores[self.same_place(found.views, found.views[scores.argmax()])] = 0
        return best[1:]

    def between(self, query: Query, views: Ints) -> tuple[Floats, float]:
        """The position between two of these views, and the correlation of their blend with the
        image, unshifted. This is the paper's equation 5, with a projection for its distances:

            t = (g - g_1) . (g_2 - g_1) / |g_2 - g_1|^2,    q = q_1 + t (q_2 - q_1)
        """
        image = query.sparse.ravel()
        looks = self.patches[views].reshape(len(views), -1)
        first = int((looks @ image).argmax())
        near = np.abs(views - views[first]) <= 2
        near &= self.distances(views, views[first]) <= PASS_GAP * self.step
        moves = looks[near] - looks[first]
        shares = moves @ (image - looks[first]) / (np.square(moves).sum(axis=1) + 1e-9)
        blends = looks[first] + shares.clip(0, 1)[:, None] * moves
        second = np.square(blends - image).sum(axis=1).argmin()
        start, end = self.places[views[first]], self.places[views[near][second]]
        position = start + float(shares[second].clip(0, 1)) * (end - start)
        return position, self.basis.correlation(image, blends[second])

    def flow(self, query: QueryPatches, view: int, shift: float) -> tuple[Floats, Floats]:
        """How far right each patch of the view lies in the image, in cells, and its weight."""
        products = correlations(query.shifted, self.patches[view : view + 1])[..., 0].max(axis=1)
        middle, rows = products.shape[1] // 2, np.arange(len(products))
        window = (middle + round(shift) + np.arange(-2, 3)).clip(1, products.shape[1] - 2)
        best = window[products[:, window].argmax(axis=1)]
        left, peak, right = (products[rows, best + side] for side in (-1, 0, 1))
        # The vertex of the parabola through the three.
        fraction = ((right - left) / np.maximum(4 * peak - 2 * left - 2 * right, 1e-6)).clip(-1, 1)
        return best - middle + fraction.astype(float), np.maximum(peak, 1e-3).astype(float) ** 4

    def direction(self, view: int) -> Floats:
        """(2,): a vector along the route at a view. It is a unit one where the route is straight,
        and shorter in a bend or where the camera only turned."""
        first = last = view
        while first > max(view - 2, 0) and self.joins[first - 1]:
            first -= 1
        while last < min(view + 2, len(self.joins)) and self.joins[last]:
            last += 1
        length = np.linalg.norm(np.diff(self.places[first : last + 1], axis=0), axis=1).sum()
        return np.asarray((self.places[last] - self.places[first]) / max(length, self.step / 2))

    def oriented(self, view: int, along: float, across: float) -> Floats:
        """(2, 2): the covariance with these variances along and across the route at a view."""
        direction = self.direction(view)
        return np.asarray(across * np.eye(2) + (along - across) * np.outer(direction, direction))


def successive_of_one_pass(places: Floats, step: float) -> Bools:
    return np.asarray(np.linalg.norm(np.diff(places, axis=0), axis=1) <= PASS_GAP * step)


def _largest(values: Singles, count: int) -> Ints:
    return np.argpartition(values, -count)[-count:] if len(values) > count else values.argsort()
