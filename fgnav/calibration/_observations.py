"""From what users give to the sights that factors take, and from edges to axes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fgnav.core.arrays import Bools, positive
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import (
    Mechanism,
    RodAxes,
    RodEdges,
    Sights,
    View,
    line_covariances,
    lines_of,
    require_rods,
    rod_name,
    sights_of_axes,
    sights_of_edges,
)

DOES_NOT_FIT = "does not fit the others"
OUT_OF_VIEW = "out of view"


def rod_axes(edges: RodEdges, camera: Camera, radius: float) -> RodAxes:
    """The axes, with their covariances, of the rods whose edges make a cylinder of `radius`.

    `radius` is in metres. Raises `InputError` if it is not positive.
    """
    with np.errstate(all="ignore"):
        sights = sights_of_edges(edges, camera)
        sights = sights[_sound(sights, positive(radius, "the rod radius"))]
    points, directions = lines_of(sights, radius)
    covariances = line_covariances(points, directions, radius, sights)
    return RodAxes(
        edges.encoders, sights.rods, points, directions, covariances=covariances, name=edges.name
    )


def _sound(sights: Sights, radius: float) -> Bools:
    points, _ = lines_of(sights, radius)
    finite = np.isfinite(sights.whitening).all(axis=(1, 2))
    return np.asarray(finite & (np.linalg.norm(points, axis=1) < 1e5 * radius))


class Observations:
    """The sights of all poses so far, and the rods that gave none."""

    def __init__(self, mechanism: Mechanism, camera: Camera | None) -> None:
        self.mechanism, self.camera = mechanism, camera
        self.names: list[str] = []
        self.encoders = np.zeros((0, len(mechanism.workspace)))
        self._approach = np.zeros(len(mechanism.workspace))
        self.unseen: list[tuple[int, int, str]] = []
        nothing = RodAxes(np.zeros(len(mechanism.workspace)), [], [], [])
        self.sights = sights_of_axes(nothing, mechanism.rod_radius)

    def extended(self, views: Iterable[View]) -> "Observations":
        """A copy with these views added."""
        more = Observations(self.mechanism, self.camera)
        more.names, more.unseen = list(self.names), list(self.unseen)
        more.encoders, more._approach = self.encoders, self._approach
        more.sights = Sights.joined([self.sights, *map(more._take, views)])
        return more

    def _take(self, view: View) -> Sights:
        if not isinstance(view, RodEdges | RodAxes):
            raise InputError(f"expected RodEdges or RodAxes, not {type(view).__name__}")
        number, radius = len(self.names), self.mechanism.rod_radius
        self.names.append(view.name or str(number + 1))
        if len(view.encoders) != (legs := len(self.mechanism.workspace)):
            count = len(view.encoders)
            raise InputError(f"pose {self.names[-1]} has {count} encoder values for {legs} legs")
        require_rods(view, self.mechanism._rods)
        if len(self.encoders):
            moves = np.sign(self.mechanism._difference(view.encoders, self.encoders[-1]))
            self._approach = np.where(moves, moves, self._approach)
        self.encoders = np.vstack([self.encoders, view.encoders])
        with np.errstate(all="ignore"):
            if isinstance(view, RodAxes):
                sights = sights_of_axes(view, radius)
            elif self.camera is None:
                raise InputError("edge lines need the camera's calibration")
            else:
                sights = sights_of_edges(view, self.camera)
                self.unseen += [(number, rod, why) for rod, why in view.unseen.items()]
            sound = _sound(sights, radius)
        self.unseen += [(number, rod, "no cylinder looks so") for rod in view.rods[~sound].tolist()]
        approach = sights.approach + self._approach
        return replace(sights, views=sights.views + number, approach=approach)[sound]

    def set_aside(self, kept: Bools) -> dict[tuple[str, str], str]:
        """The reason for each pose and rod that is not among the `kept` sights."""
        pairs = zip(self.sights.views[~kept].tolist(), self.sights.rods[~kept], strict=True)
        wrong = [(view, rod, DOES_NOT_FIT) for view, rod in pairs]
        return {(self.names[v], rod_name(rod)): why for v, rod, why in sorted(self.unseen + wrong)}
