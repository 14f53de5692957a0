"""A route as a region of an atlas: its fixes, their covariances, and when it refuses."""

import math
from dataclasses import dataclass

import numpy as np

from fgnav.appearance._answers import UNFAMILIAR, HeldOut, LocalFix
from fgnav.appearance._patches import PatchBasis
from fgnav.appearance._pipeline import ImagePipeline, Look
from fgnav.appearance._queries import Matches, Query, QueryPatches, query_of
from fgnav.appearance._route_map import RouteMap, perfect_score
from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.factors import AppearanceFix

LEAST_PROBABILITY = 0.95  # the probability that one place must have, among all
TURNED = "the camera is turned too far from the route's views"
_RIVALS = 3  # other places, whose mean score is what chance gives for this image
_SHARPNESS = 6  # a view's weight in the position is its score to this power
_INTERPOLATION_CORRELATION = 0.7  # a correlation from which the paper's interpolation takes over
# What an unlikeness of 1 gives: sigmas of position in ranges, and of heading in cells.
_ALONG, _ACROSS, _TURN = 0.25, 0.7, 2.8
_LEAST_SIGMAS = (0.1, 0.3)  # in steps; two passes are seldom surveyed alike to less
_USUAL_TURN = 0.1  # the sigma of a second pass's shift, of the image's width
_NOMINAL_FIELD = math.radians(70)  # of view, for a camera without a calibration


@dataclass(frozen=True)
class RouteErrorModel:
    """What the route's own images showed while they, or their whole places, were hidden.

    An image's evidence for a view is the logarithm of its score over the rivals' mean score.

    Attributes:
        threshold: The evidence that an image from elsewhere hardly ever reaches.
        tail: Evidence that is larger by this much is e times as rare in such an image.
        false_alarms: The share of images that reached the threshold though their place was hidden.
        rival: The score that stands in for a rival where a short route has none.
        sigmas: (2,), of the held-out errors along and across the route.
        turn_sigma: That of the held-out headings; 0 if the route cannot measure a heading.
        least_rival: What the rivals' mean score is raised to; 0 with the built-in descriptor.
    """

    threshold: float
    tail: float
    false_alarms: float
    rival: float
    sigmas: Floats
    turn_sigma: float
    least_rival: float


@dataclass(frozen=True)
class Route:
    name: str
    map: RouteMap
    calibration: RouteErrorModel
    held_out: HeldOut

    def answer(self, pipeline: ImagePipeline, look: Look) -> LocalFix:
        query = query_of(self.map.basis, pipeline.features(look))
        found = self.map.search(query)
        answer = self.locate(pipeline, query, found, np.ones(len(found.views)), found.scores)
        return answer.refused(self.refusal(found))

    def refusal(self, found: Matches) -> str:
        """Why the best match must not be trusted from this image alone; empty if it may."""
        best, calibration = found.scores.argmax(), self.calibration
        evidence, rival = self.evidence(found)[best], max(self.map.rivals(found, 1), default=0.0)
        if evidence < calibration.threshold:
            return UNFAMILIAR
        if evidence < calibration.threshold + self.cost_of_turns(found)[best]:
            return TURNED
        # The odds of two places are the ratio of their scores, to the power 1 / tail.
        if rival > found.scores[best] * (1 / LEAST_PROBABILITY - 1) ** calibration.tail:
            return "it fits two places of the route"
        return ""

    def rivalry(self, found: Matches) -> float:
        """What chance gives this image: the mean score of the three best rival places."""
        rivals = self.map.rivals(found, _RIVALS) + [self.calibration.rival] * _RIVALS
        return max(float(np.mean(rivals[:_RIVALS])), self.calibration.least_rival)

    def evidence(self, found: Matches) -> Floats:
        """(m,): log(score / rivalry)."""
        return np.asarray(np.log(found.scores / self.rivalry(found)))

    def cost_of_turns(self, found: Matches) -> Floats:
        """(m,): the evidence that each shift takes away, by a Gaussian prior. A camera that looks
        another way than the route's did is likely to be leaving it."""
        sigma = _USUAL_TURN * self.map.basis.mean.shape[1]
        return np.asarray(self.calibration.tail * (found.shifts / sigma) ** 2 / 2)

    def locate(
        self,
        pipeline: ImagePipeline,
        query: Query,
        found: Matches,
        prior: Floats,
        belief: Floats,
    ) -> LocalFix:
        """The fix at the place of the view with the most `belief`. Among that place's views,
        `prior` weighs in beside the scores. Both are (m,), as `found`."""
        route = self.map
        near = route.same_place(found.views, found.views[belief.argmax()])
        views, scores = found.views[near], found.scores[near]
        weights = prior[near] * (scores / scores.max()) ** _SHARPNESS + 1e-300
        weights /= weights.sum()
        best = int(weights.argmax())
        chosen, shift = int(views[best]), float(found.shifts[near][best])
        position = weights @ route.places[views]
        offsets = route.places[views] - position
        spread = weights * offsets.T @ offsets
        exact, correlation = route.between(query, views)
        if correlation > _INTERPOLATION_CORRELATION:
            position, spread = exact, 0 * spread

        # 0 for a trained view, and 1 for an image as unlike it as the views one range away.
        share = scores[best] / perfect_score(route.patches[chosen])
        unlikeness = max(2 * math.log(share) / math.log(route.chance), 0.0)
        covariance = spread + self._covariance(chosen, unlikeness)
        turn, turn_sigma = self._turn(pipeline, query, chosen, shift, unlikeness)
        if self.calibration.turn_sigma:
            covariance = np.pad(covariance, (0, 1))
            covariance[2, 2] = turn_sigma**2 + self.calibration.turn_sigma**2
        heading = wrap(route.headings[chosen] + turn)
        fix = AppearanceFix(position, covariance, heading, region=self.name, any_heading=True)
        return LocalFix(fix, unlikeness / 2, unlikeness / 2, float(route.radii[chosen]))

    def _covariance(self, view: int, unlikeness: float) -> Floats:
        """The sigmas are 0.25 u^1.5 ranges along and 0.7 u across, and the held-out scatter.

        Nothing measures the offset across the route. But a step aside spoils the score about as
        a step ahead does, so the unlikeness u bounds it.
        """
        sigmas = np.array([_ALONG * unlikeness**1.5, _ACROSS * unlikeness]) * self.map.ranges[view]
        if self.map.is_end(view):  # the camera may be beyond it
            sigmas[0] = 2 * sigmas[1]
        least = np.multiply(_LEAST_SIGMAS, self.map.step)
        return self.map.oriented(view, *(sigmas**2 + least**2 + self.calibration.sigmas**2))

    def _turn(
        self,
        pipeline: ImagePipeline,
        query: Query,
        chosen: int,
        shift: float,
        unlikeness: float,
    ) -> tuple[float, float]:
        """The camera's turn to the left of the view, and its sigma.

        A patch that moves from column u to u' says atan((u' - c) / f) - atan((u - c) / f).
        """
        basis = self.map.basis
        if not (isinstance(query, QueryPatches) and isinstance(basis, PatchBasis)):
            return 0.0, math.inf  # one vector shows no turn
        flow, weights = self.map.flow(query, chosen, shift)
        width = basis.mean.shape[1]
        focal, centre = width / 2 / math.tan(_NOMINAL_FIELD / 2), width / 2
        if pipeline.camera is not None:
            focal, centre = np.multiply(
                [pipeline.camera.fx, pipeline.camera.cx], width / pipeline.size[0]
            )
        columns = basis.columns - centre
        turns = np.arctan((columns + flow) / focal) - np.arctan(columns / focal)
        sigma = _TURN * unlikeness / focal  # a step aside shifts the scene, too
        return float(np.average(turns, weights=weights)), sigma
