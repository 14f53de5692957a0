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
    rod_name,
    sights_of_axes,
    sights_of_edges,
)


def rod_axes(edges: RodEdges, camera: Camera, radius: float) -> RodAxes:
    """The axes, with their covariances, of the rods whose edges make a cylinder of `radius`."""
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
        self.unseen: list[tuple[int, int, str]] = []
        nothing = RodAxes(np.zeros(len(mechanism.workspace)), [], [], [])
        self.sights = sights_of_axes(nothing, mechanism.rod_radius)

    def extended(self, views: Iterable[View]) -> "Observations":
        """A copy with these views added."""
        more = Observations(self.mechanism, self.camera)
        more.names, more.unseen = list(self.names), list(self.unseen)
        more.sights = Sights.joined([self.sights, *map(more._take, views)])
        return more

    def _take(self, view: View) -> Sights:
        if not isinstance(view, RodEdges | RodAxes):
            raise InputError(f"expected RodEdges or RodAxes, not {type(view).__name__}")
        number, radius = len(self.names), self.mechanism.rod_radius
        self.names.append(view.name or str(number + 1))
        require_reachable(self.mechanism, view.encoders, self.names[-1])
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
        return replace(sights, views=sights.views + number)[sound]

    def set_aside(self, kept: Bools) -> dict[tuple[str, str], str]:
        """The reason for each pose and rod that is not among the `kept` sights."""
        pairs = zip(self.sights.views[~kept].tolist(), self.sights.rods[~kept], strict=True)
        wrong = [(view, rod, "does not fit the others") for view, rod in pairs]
        return {(self.names[v], rod_name(rod)): why for v, rod, why in sorted(self.unseen + wrong)}


def require_reachable(mechanism: Mechanism, encoders: np.ndarray, name: str) -> None:
    if len(encoders) != len(mechanism.workspace):
        legs = len(mechanism.workspace)
        raise InputError(f"pose {name} has {len(encoders)} encoder values for {legs} legs")
    with np.errstate(all="ignore"):
        if np.isnan(mechanism.direct([encoders])).any():
            raise InputError(
                f"pose {name}: the legs cannot close at the encoder values {encoders.tolist()}; "
                "are they in metres, and in the order of the legs?"
            )
