"""A motion sensor's mounting, clock and scales, as variables of one last, linear solve.

Whatever the sensor, an error c of these changes what it takes the poses to be. So with the
Jacobians J of its own factors, a pose x = (R, p) with the twist w adds these columns:

    mounting and lever: J        time offset: J w        scale: -J (0, R' p)

and a step that turns by u adds -J (u, 0) of its later pose for the scale of its turns. All other
variables are free in that solve, so the sigmas are marginal ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


def motion_sensors(smoother: Smoother) -> dict[MotionModel, str]:
    """The models that have linked poses, with their sources' names."""
    return smoother._link_residuals.sources


def calibration_of(smoother: Smoother, model: MotionModel, depth: float) -> dict[str, Parameter]:
    """From the stretch of the graph that turns most. Only what the motion has shown is given.

    Args:
        depth: That of a camera's scene, from which a wrong lever looks like a wrong mounting.
    """
    nodes, priors = _stretch(smoother.nodes()), _priors(depth) | model._priors
    if len(nodes) < 3 or not isinstance(nodes[0].pose, gtsam.Pose3):
        return {}
    means, sigmas = np.array(list(priors.values())).T
    values, links = estimates_of(smoother.estimator), smoother._timeline.links
    sizes = values.dims()
    outside = set(smoother._timeline.keys) - {node.key for node in nodes}
    factors = smoother.estimator._record.factors.values()
    linear = {id(f): f.linearize(values) for f in factors if outside.isdisjoint(f.keys())}
    own, pull = np.diag(sigmas**-2), np.zeros(len(priors))
    couplings = defaultdict[int, Any](float)
    moves = dict(zip((node.key for node in nodes), _moves(nodes), strict=True))
    for before, after in zip(nodes, nodes[1:], strict=False):
        turn = before.pose.rotation().localCoordinates(after.pose.rotation())
        for factor in links.get(after.key, {}).get(model, ()):
            if id(factor) in linear and model.misfit(factor, values) is not None:
                jacobians, target = _blocks(linear[id(factor)], sizes)
                columns = np.column_stack(
                    [
                        sum(J @ moves[key] for key, J in jacobians.items() if key in moves),
                        -jacobians[after.key][:, :3] @ turn,
                        *model._columns(factor, jacobians),
                    ]
                )
                own, pull = own + columns.T @ columns, pull + columns.T @ target
                for key, jacobian in jacobians.items():
                    couplings[key] += jacobian.T @ columns
    if not couplings or not (solved := _solved(linear.values(), sizes, couplings, own, pull)):
        return {}
    rows = np.column_stack([means + solved[0], solved[1], means, sigmas]).tolist()
    found = {name: Parameter(*row) for name, row in zip(priors, rows, strict=True)}
    return {name: each for name, each in found.items() if each._is_shown or each._is_implausible}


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


def _blocks(factor: Any, sizes: Mapping[int, int]) -> tuple[dict[int, Floats], Floats]:
    """Of a linear factor |A x - b|^2: A by key, and b."""
    (matrix, target), keys = factor.jacobian(), factor.keys()
    ends = np.cumsum([sizes[key] for key in keys])
    return dict(zip(keys, np.hsplit(matrix, ends[:-1]), strict=True)), np.ravel(target)


def _solved(
    factors: Iterable[Any],
    sizes: Mapping[int, int],
    couplings: Mapping[int, Floats],
    own: Floats,
    pull: Floats,
) -> tuple[Floats, Floats] | None:
    """The step of c and its sigmas, once c has joined these linear factors."""
    graph, none = gtsam.GaussianFactorGraph(), np.zeros_like(pull)
    for factor in factors:
        graph.push_back(factor)
    for key in graph.keyVector():
        size = sizes[key]
        graph.push_back(gtsam.HessianFactor(key, _DAMPING * np.eye(size), np.zeros(size), 0.0))
    graph.push_back(gtsam.HessianFactor(_KEY, own, pull, 0.0))
    for key, coupling in couplings.items():
        zeros = np.zeros((len(coupling), len(coupling)))
        graph.push_back(gtsam.HessianFactor(key, _KEY, zeros, coupling, zeros[0], 0 * own, none, 0))
    ordering = gtsam.Ordering.ColamdConstrainedLastGaussianFactorGraph(graph, [_KEY])
    try:
        last = graph.eliminateSequential(ordering).back()
    except RuntimeError:  # round-off has left a pivot that is not positive
        return None
    root = np.linalg.inv(last.R())
    return root @ last.d(), np.linalg.norm(root, axis=1)
