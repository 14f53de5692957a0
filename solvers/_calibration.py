"""Any sensor's mounting, clock and scales, as variables of one last, linear solve.

Whatever the sensor, an error c of these changes what it takes the poses to be. So with the
Jacobians J of its own factors, a pose x = (R, p) with the twist w adds these columns:

    mounting and lever: J        time offset: J w        scale: -J (0, R' p)

and a step that turns by u adds -J (u, 0) of its later pose for the scale of its turns. Only steps
have scales. All other variables are free in that solve, so the sigmas are marginal ones.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._access import estimates_of
from fgnav.solvers._models import MotionModel, Node
from fgnav.solvers._parameters import Parameter
from fgnav.solvers._smoother import Smoother

# What a careful user's statement is good to: in radians, metres and seconds, and as shares.
_MOUNTING, _LEVER, _OFFSET, _SCALE, _TURN_SCALE = 0.03, 0.5, 0.02, 0.05, 0.02
_MOST_POSES = 300
_DAMPING = 1e-2  # an information, for what the stretch alone leaves free
_KEY = int(gtsam.symbol("C", 1 << 48))
_Rows = tuple[dict[int, Floats], Floats, Floats]  # of |A x + C c - b|^2: A by key, b, and C


def sensors_of(smoother: Smoother) -> dict[str, MotionModel | None]:
    """By name: those that have linked poses, and those that have measured other than a position."""
    linking = {name: model for model, name in smoother._link_residuals.sources.items()}
    return dict.fromkeys(smoother._inbox.latest) | linking


class SensorCalibrator:
    """Holds the stretch of the graph that turns most, linearised at the estimate.

    Args:
        depth: That of a camera's scene, from which a wrong lever looks like a wrong mounting.
    """

    def __init__(self, smoother: Smoother, depth: float) -> None:
        self._smoother, self._priors = smoother, _priors(depth)
        self._nodes = nodes = _stretch(smoother.nodes())
        self._values = values = estimates_of(smoother.estimator)
        self._linear: dict[int, Any] = {}  # by the factors' ids
        if len(nodes) > 2 and isinstance(nodes[0].pose, gtsam.Pose3):
            self._moves = dict(zip((node.key for node in nodes), _moves(nodes), strict=True))
            outside = set(smoother._timeline.keys) - self._moves.keys()
            for identity, factor in smoother.estimator._record.factors.items():
                # A user's factor may fail a step beyond where it was last linearised.
                with suppress(Exception):
                    if outside.isdisjoint(factor.keys()) and (own := factor.linearize(values)):
                        self._linear[identity] = own
        self._sizes = values.dims()

    def calibration_of(self, name: str) -> dict[str, Parameter]:
        """Only what the motion has shown is given."""
        model = sensors_of(self._smoother)[name]
        priors = self._priors | (model._calibration_priors if model else {})
        means, sigmas = np.array(list(priors.values())).T
        own, pull = np.diag(sigmas**-2), np.zeros(len(priors))
        couplings = defaultdict[int, Any](float)
        for jacobians, target, columns in self._links(model) if model else self._measured(name):
            own, pull = own + columns.T @ columns, pull + columns.T @ target
            for key, jacobian in jacobians.items():
                couplings[key] += jacobian.T @ columns
        if not (solved := couplings and self._solved(couplings, own, pull)):
            return {}
        rows = np.column_stack([means + solved[0], solved[1], means, sigmas]).tolist()
        found = {key: Parameter(*row) for key, row in zip(priors, rows, strict=True)}
        return {key: each for key, each in found.items() if each._is_shown or each._is_implausible}

    def _has_rows(self, factor: Any) -> bool:
        return not isinstance(self._linear.get(id(factor)), gtsam.HessianFactor | None)

    def _rows(self, factor: Any) -> _Rows:
        (matrix, target), keys = self._linear[id(factor)].jacobian(), factor.keys()
        ends = np.cumsum([self._sizes[key] for key in keys])
        jacobians = dict(zip(keys, np.hsplit(matrix, ends[:-1]), strict=True))
        moved = (J @ self._moves[key] for key, J in jacobians.items() if key in self._moves)
        return jacobians, np.ravel(target), sum(moved, np.zeros((len(matrix), 8)))

    def _links(self, model: MotionModel) -> Iterator[_Rows]:
        for before, after in pairwise(self._nodes):
            for factor in self._smoother._timeline.links.get(after.key, {}).get(model, ()):
                if self._has_rows(factor) and model.misfit(factor, self._values) is not None:
                    jacobians, target, columns = self._rows(factor)
                    turn = before.pose.rotation().localCoordinates(after.pose.rotation())
                    later = jacobians.get(after.key, np.zeros_like(columns))
                    own = -later[:, :3] @ turn, *model._calibration_columns(factor, jacobians)
                    yield jacobians, target, np.column_stack([columns, *own])

    def _measured(self, name: str) -> Iterator[_Rows]:
        for factor in (f for each in self._smoother._inbox.latest[name] for f in each.factors):
            if self._has_rows(factor):
                jacobians, target, columns = self._rows(factor)
                yield jacobians, target, np.pad(columns[:, :7], [(0, 0), (0, 2)])

    def _solved(
        self, couplings: Mapping[int, Floats], own: Floats, pull: Floats
    ) -> tuple[Floats, Floats] | None:
        """The step of c and its sigmas, once c has joined the linear factors."""
        graph, hessian = gtsam.GaussianFactorGraph(), gtsam.HessianFactor
        for factor in self._linear.values():
            graph.push_back(factor)
        for key in graph.keyVector():
            size = self._sizes[key]
            graph.push_back(hessian(key, _DAMPING * np.eye(size), np.zeros(size), 0.0))
        graph.push_back(hessian(_KEY, own, pull, 0.0))
        for key, coupling in couplings.items():
            zeros = np.zeros((len(coupling), len(coupling)))
            graph.push_back(hessian(key, _KEY, zeros, coupling, zeros[0], 0 * own, 0 * pull, 0.0))
        ordering = gtsam.Ordering.ColamdConstrainedLastGaussianFactorGraph(graph, [_KEY])
        try:
            last = graph.eliminateSequential(ordering).back()
        except RuntimeError:  # round-off has left a pivot that is not positive
            return None
        root = np.linalg.inv(last.R())
        return root @ last.d(), np.linalg.norm(root, axis=1)


def _priors(depth: float) -> dict[str, tuple[float, float]]:
    return {
        **dict.fromkeys(("roll", "pitch", "yaw"), (0.0, _MOUNTING)),
        **{f"lever_{axis}": (0.0, min(_LEVER, _MOUNTING * depth)) for axis in "xyz"},
        "time_offset": (0.0, _OFFSET),
        "scale": (1.0, _SCALE),
        "turn_scale": (1.0, _TURN_SCALE),
    }


def _stretch(nodes: list[Node]) -> list[Node]:
    if len(nodes) <= _MOST_POSES:
        return nodes
    rotations = np.array([node.pose.rotation().matrix() for node in nodes])
    turned = np.append(0, np.cumsum(np.linalg.norm(np.diff(rotations, axis=0), axis=(1, 2))))
    first = int(np.argmax(turned[_MOST_POSES - 1 :] - turned[: 1 - _MOST_POSES]))
    return nodes[first : first + _MOST_POSES]


def _moves(nodes: Sequence[Node]) -> Iterator[Floats]:
    """(6, 8): each pose's steps by mounting, lever, time offset and scale."""
    origin = nodes[0].pose.translation()
    for index, node in enumerate(nodes):
        before, after = nodes[max(index - 1, 0)], nodes[min(index + 1, len(nodes) - 1)]
        moves = np.eye(6, 8)
        moves[:, 6] = before.pose.logmap(after.pose) / (after.time - before.time)
        moves[3:, 7] = node.pose.transformTo(origin)
        yield moves
