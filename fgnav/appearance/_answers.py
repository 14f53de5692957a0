"""What a region of an atlas says: of one image, and of its own held-out ones."""

from dataclasses import dataclass, replace

import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.factors import AppearanceFix

INSIDE_95 = 5.991464547107979  # squared sigmas, in two dimensions
UNFAMILIAR = "it does not look like a trained view"


@dataclass(frozen=True)
class LocalFix:
    """One region's fix, with what the atlas needs to choose among regions.

    Attributes:
        misfit: Less is better. It compares regions of one kind.
        dissimilarity: 0 for an image as expected, and about 1 for an unrelated one.
        radius: Another region's position agrees with this one if it lies within this distance.
    """

    fix: AppearanceFix
    misfit: float
    dissimilarity: float
    radius: float

    def refused(self, reason: str) -> "LocalFix":
        """The same if there is no reason."""
        if not reason:
            return self
        unknown = np.diag(np.full(len(self.fix.covariance), np.inf))
        return replace(self, fix=replace(self.fix, covariance=unknown, refusal=reason))


@dataclass(frozen=True)
class HeldOut:
    """How a region's training images were located while they were held out.

    A grid holds out whole positions, and lists all its images. A route holds out one view at a
    time, and lists at most 300, evenly spread. Lengths are in the unit of the positions.

    Attributes:
        positions, estimates: (n, 2), in the order of training.
        covariances: (n, 2, 2).
        accepted: (n,), whether `Atlas.locate` would have accepted the image.
        fitted: (n, 2), the estimates of the finished map, which has seen these images.
    """

    positions: Floats
    estimates: Floats
    covariances: Floats
    accepted: Bools
    fitted: Floats

    @property
    def errors(self) -> Floats:
        """The distances (n,) from the true positions, in their unit."""
        return np.asarray(np.linalg.norm(self.estimates - self.positions, axis=1))

    @property
    def inside(self) -> Bools:
        """(n,): whether each 95% ellipse holds the true position."""
        return squared_sigmas(self.estimates - self.positions, self.covariances) <= INSIDE_95


def squared_sigmas(errors: Floats, covariances: Floats) -> Floats:
    """Squared Mahalanobis lengths of errors (n, k), under one covariance or one each."""
    return np.asarray(np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], 1))
