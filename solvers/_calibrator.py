"""The calibration of the sensors that have none in the graph, by one last, linear solve.

Their `Calibration`s join the stretch of the graph that turns most, linearised at the estimate.
Beside the columns of the mounting, the clock and the scale, a step that turns by u adds -J (u, 0)
of its later pose for the scale of its turns. Only steps have scales.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._access import estimates_of
from fgnav.solvers._calibration import LEVER, TURN, Calibration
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


def calibrate(
    smoother: Smoother, names: Iterable[str], depth: float
) -> dict[str, dict[str, Parameter]]:
    """By sensor, what the motion has shown.

    Args:
        depth: That of a camera's scene, from which a wrong lever looks like a wrong mounting.
    """
    models = sensors_of(smoother)
    sensors = {name: Calibration(_KEY, _priors(models[name], depth)) for name in names}
    nodes = _stretch(smoother.nodes()) if sensors else []
    if not (len(nodes) > 2 and isinstance(nodes[0].pose, gtsam.Pose3)):
        return {}
    stretch, sigmas = _Stretch(smoother, nodes), [own.sigmas for own in sensors.values()]
    ends = np.cumsum([0, *map(len, sigmas)]).tolist()
    parts = dict(zip(sensors, map(slice, ends, ends[1:]), strict=True))
    information, pull = np.diag(np.concatenate(sigmas) ** -2), np.zeros(ends[-1])
    couplings: dict[int, Floats] = {}
    for name, part in parts.items():
        for jacobians, target, columns in stretch.rows(name, models[name], sensors[name]):
            information[part, part] += columns.T @ columns
            pull[part] += columns.T @ target
            for key, J in jacobians.items():
                if key not in couplings:
                    couplings[key] = np.zeros((J.shape[1], ends[-1]))
                couplings[key][:, part] += J.T @ columns
    marginal = couplings and stretch.marginal(couplings, information, pull)
    return dict(_attributed(sensors, parts, *marginal)) if marginal else {}


def _attributed(
    sensors: Mapping[str, Calibration], parts: dict[str, slice], information: Floats, pull: Floats
) -> Iterator[tuple[str, dict[str, Parameter]]]:
    """Data show only how two sensors lie to each other. So the sensor that explains most goes
    first, with the others as stated, and each of those then gets what is left. One that measures
    steps defines the body, and has to explain twice as much."""
    while parts:
        covariances = {name: np.linalg.inv(information[own, own]) for name, own in parts.items()}
        steps = {name: covariances[name] @ pull[own] for name, own in parts.items()}
        gains = {name: steps[name] @ pull[own] for name, own in parts.items()}
        name = max(parts, key=lambda name: gains[name] / (1 + ("scale" in sensors[name].names)))
        own, sigmas = sensors[name], np.sqrt(covariances[name].diagonal())
        found = own.named(own.means + steps[name], sigmas)
        yield name, {key: p for key, p in found.items() if p._is_shown or p._is_implausible}
        pull = pull - information[:, parts.pop(name)] @ steps[name]


class _Stretch:
    """The factors among these poses, linearised at the estimate."""

    def __init__(self, smoother: Smoother, nodes: list[Node]) -> None:
        self._smoother, self._nodes = smoother, nodes
        self._values = values = estimates_of(smoother.estimator)
        self._sizes = values.dims()
        self._linear: dict[int, Any] = {}  # by the factors' ids
        outside = set(smoother._timeline.keys).difference(node.key for node in nodes)
        for identity, factor in smoother.estimator._record.factors.items():
            # A user's factor may fail a step beyond where it was last linearised.
            with suppress(Exception):
                if outside.isdisjoint(factor.keys()) and (own := factor.linearize(values)):
                    self._linear[identity] = own

    def rows(self, name: str, model: MotionModel | None, own: Calibration) -> Iterator[_Rows]:
        """Of one sensor's factors."""
        moves = dict(_moves(self._nodes, own))
        if model is None:
            factors = (f for each in self._smoother._inbox.latest[name] for f in each.factors)
            yield from (self._rows(factor, moves) for factor in filter(self._has_rows, factors))
            return
        by_turn = own.names.index("turn_scale")  # the model's own parameters follow it
        for before, after in pairwise(self._nodes):
            for factor in self._smoother._timeline.links.get(after.key, {}).get(model, ()):
                if self._has_rows(factor) and model.misfit(factor, self._values) is not None:
                    jacobians, target, columns = self._rows(factor, moves)
                    turn = before.pose.rotation().localCoordinates(after.pose.rotation())
                    later = jacobians.get(after.key, np.zeros_like(columns))
                    further = -later[:, :3] @ turn, *model._calibration_columns(factor, jacobians)
                    columns[:, by_turn:] = np.column_stack(further)
                    yield jacobians, target, columns

    def marginal(
        self, couplings: Mapping[int, Floats], own: Floats, pull: Floats
    ) -> tuple[Floats, Floats] | None:
        """The information matrix and vector of c, with all other variables free."""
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
        return last.R().T @ last.R(), last.R().T @ last.d()

    def _has_rows(self, factor: Any) -> bool:
        return not isinstance(self._linear.get(id(factor)), gtsam.HessianFactor | None)

    def _rows(self, factor: Any, moves: Mapping[int, Floats]) -> _Rows:
        (matrix, target), keys = self._linear[id(factor)].jacobian(), factor.keys()
        ends = [0, *accumulate(self._sizes[key] for key in keys)]
        jacobians = {key: matrix[:, a:b] for key, (a, b) in zip(keys, pairwise(ends), strict=True)}
        moved = (J @ moves[key] for key, J in jacobians.items() if key in moves)
        columns = np.zeros((len(matrix), moves[self._nodes[0].key].shape[1]))
        return jacobians, np.ravel(target), sum(moved, columns)


def _priors(model: MotionModel | None, depth: float) -> dict[str, tuple[float, float]]:
    priors = dict.fromkeys(TURN, (0.0, _MOUNTING))
    priors |= dict.fromkeys(LEVER, (0.0, min(_LEVER, _MOUNTING * depth)))
    priors["time_offset"] = 0.0, _OFFSET
    scales = {"scale": (1.0, _SCALE), "turn_scale": (1.0, _TURN_SCALE)}
    return priors | scales | model._calibration_priors if model else priors


def _stretch(nodes: list[Node]) -> list[Node]:
    if len(nodes) <= _MOST_POSES:
        return nodes
    rotations = np.array([node.pose.rotation().matrix() for node in nodes])
    turned = np.append(0, np.cumsum(np.linalg.norm(np.diff(rotations, axis=0), axis=(1, 2))))
    first = int(np.argmax(turned[_MOST_POSES - 1 :] - turned[: 1 - _MOST_POSES]))
    return nodes[first : first + _MOST_POSES]


def _moves(nodes: Sequence[Node], own: Calibration) -> Iterator[tuple[int, Floats]]:
    """By key, the Jacobian (6, n) by c of each pose as the sensor has it."""
    mounting, by_offset = own.mounting(own.means), own.by_offset
    for index, node in enumerate(nodes):
        before, after = nodes[max(index - 1, 0)], nodes[min(index + 1, len(nodes) - 1)]
        twist = before.pose.logmap(after.pose) / (after.time - before.time)
        yield node.key, own.by_own(mounting, node.pose) + np.outer(twist, by_offset)
