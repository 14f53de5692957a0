"""A grid as a region of an atlas."""

from dataclasses import dataclass

from fgnav.appearance._answers import HeldOut, LocalFix
from fgnav.appearance._grid_errors import GridErrorModel
from fgnav.appearance._grid_map import GridMap
from fgnav.appearance._pipeline import ImagePipeline, Look
from fgnav.core.planar import wrap
from fgnav.factors import AppearanceFix


@dataclass(frozen=True)
class Grid:
    """An area that was photographed with the camera looking along `heading`."""

    name: str
    heading: float
    map: GridMap
    calibration: GridErrorModel
    held_out: HeldOut

    def answer(self, pipeline: ImagePipeline, look: Look) -> LocalFix:
        guess = self.map.search(pipeline, look)
        covariance, heading = self.calibration.covariance(guess), wrap(self.heading + guess.turn)
        fix = AppearanceFix(guess.position, covariance, heading, region=self.name)
        dissimilarity = guess.novelty / self.calibration.foreign
        answer = LocalFix(fix, guess.novelty, dissimilarity, self.map.spacing)
        return answer.refused(self.calibration.refusal(guess))
