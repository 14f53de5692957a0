"""A grid as a region of an atlas."""

from dataclasses import dataclass

from fgnav.appearance._answers import Answer, HeldOut
from fgnav.appearance._grid_calibration import GridCalibration
from fgnav.appearance._grid_map import GridMap
from fgnav.appearance._view import Grey, View
from fgnav.core.planar import wrap
from fgnav.factors import AppearanceFix


@dataclass(frozen=True)
class Grid:
    """An area that was photographed with the camera looking along `heading`."""

    name: str
    heading: float
    map: GridMap
    calibration: GridCalibration
    held_out: HeldOut

    def answer(self, view: View, small: Grey) -> Answer:
        guess = self.map.search(view, small)
        covariance, heading = self.calibration.covariance(guess), wrap(self.heading + guess.turn)
        fix = AppearanceFix(guess.position, covariance, heading, region=self.name)
        strangeness = guess.novelty / self.calibration.foreign
        answer = Answer(fix, guess.novelty, strangeness, self.map.spacing)
        return answer.refused(self.calibration.refusal(guess))
