"""Local maps as one atlas, which picks the region."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._calibration import Calibration, squared_sigmas
from fgnav.appearance._region import Guess, LocalMap
from fgnav.appearance._view import Grey, View, is_blank
from fgnav.core.arrays import Bools, Floats
from fgnav.core.images import grey
from fgnav.core.planar import wrap
from fgnav.errors import InputError
from fgnav.factors import AppearanceFix

_RIVALS = 3
INSIDE_95 = 5.991464547107979  # squared sigmas, in two dimensions


@dataclass(frozen=True)
class HeldOut:
    """How a region's training images were located while their positions were held out.

    Attributes:
        positions, estimates: (n, 2), in the order of training.
        covariances: (n, 2, 2).
        fitted: (n, 2), the estimates of the finished map, which has seen these images.
    """

    positions: Floats
    estimates: Floats
    covariances: Floats
    accepted: Bools
    fitted: Floats

    @property
    def errors(self) -> Floats:
        """The distances (n,) from the true positions."""
        return np.asarray(np.linalg.norm(self.estimates - self.positions, axis=1))

    @property
    def inside(self) -> Bools:
        """Whether each 95% ellipse holds the true position."""
        return squared_sigmas(self.estimates - self.positions, self.covariances) <= INSIDE_95


@dataclass(frozen=True)
class Region:
    name: str
    heading: float
    map: LocalMap
    calibration: Calibration
    held_out: HeldOut

    def fix(self, guess: Guess, refusal: str = "") -> AppearanceFix:
        covariance = self.calibration.covariance(guess)
        if refusal := refusal or self.calibration.refusal(guess):
            covariance = np.diag(np.full(len(covariance), np.inf))
        heading = wrap(self.heading + guess.turn)
        return AppearanceFix(guess.position, covariance, heading, region=self.name, refusal=refusal)


class Atlas:
    """Says where an image was taken. `train_atlas` makes one, and `fgnav.io.read_atlas` reads it.

    Attributes:
        warnings: What training found amiss.
    """

    def __init__(self, view: View, regions: Sequence[Region], warnings: Sequence[str] = ()) -> None:
        names = [region.name for region in regions]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two regions are named {repeated[0]!r}; train them with `regions`")
        self._view, self._regions = view, tuple(regions)
        self.warnings = tuple(warnings)

    @classmethod
    def join(cls, atlases: Iterable["Atlas"]) -> "Atlas":
        """One atlas of all their regions. They must share method, image size and camera."""
        parts = list(atlases)
        if len({repr(part._view) for part in parts}) != 1:
            raise InputError("joining needs atlases of one method, one image size and one camera")
        regions = [region for part in parts for region in part._regions]
        return cls(parts[0]._view, regions, [text for part in parts for text in part.warnings])

    @property
    def held_out(self) -> dict[str, HeldOut]:
        """For each region by name, its errors at positions that were held out in training."""
        return {region.name: region.held_out for region in self._regions}

    def locate(self, image: ArrayLike) -> AppearanceFix:
        """Where a grey or BGR image was taken. Check `accepted` before you use the answer."""
        return self._answer(image)[0]

    def _answer(self, image: ArrayLike) -> tuple[AppearanceFix, float]:
        """The fix, and how strange the image is: 0 as expected, about 1 if it is unrelated."""
        picture = grey(image)
        small = self._view.shrink(picture)
        answers = [(r, r.map.search(self._view, small)) for r in self._candidates(small)]
        answers.sort(key=lambda a: (bool(a[0].calibration.refusal(a[1])), a[1].novelty))
        region, guess = answers[0]
        refusal, strangeness = "", guess.novelty / region.calibration.foreign
        for other, rival in answers[1:]:
            close = rival.novelty < 1.5 * guess.novelty and not other.calibration.refusal(rival)
            if close and np.linalg.norm(rival.position - guess.position) > region.map.spacing:
                refusal = f"it fits both {region.name!r} and {other.name!r}"
        if refusal:
            strangeness = 1.0
        if not self._view.fits(picture):
            sizes = "{1} x {0}, and the map's were {2} x {3}"
            refusal = "its size is " + sizes.format(*picture.shape, *self._view.size)
            strangeness = 1.0
        if is_blank(small):
            refusal, strangeness = "it is blank, as of a bare wall or a covered lens", 1.0
        return region.fix(guess, refusal), strangeness

    def _candidates(self, small: Grey) -> list[Region]:
        if len(self._regions) == 1:
            return [self._regions[0]]
        descriptor = self._view.describe(small)
        distances = np.array([region.map.nearest(descriptor)[1] for region in self._regions])
        order = distances.argsort()[:_RIVALS]
        return [self._regions[i] for i in order if distances[i] <= 2 * distances.min() + 1e-9]
