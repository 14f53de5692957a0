"""Targets beside the graph: each in its side filter, and held to the poses from which it was seen.

A rig measures a target's whole position, so the target tells next to nothing of the poses. Its
states would only make each update of the graph slower.
"""

from dataclasses import replace
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers import Smoother
from fgnav.tracking._observation import Viewpoint
from fgnav.tracking._target import SideFilter, Step, Target, TargetEstimate


class _Entry(NamedTuple):
    """One state of a filter. `forward` and `predicted` led to it, unless it is a chain's first."""

    view: Viewpoint
    forward: Floats | None
    predicted: SideFilter
    updated: SideFilter


class BesideGraph:
    """As `InGraph`. When the graph corrects a pose, the states that were seen from it go along."""

    def __init__(self, smoother: Smoother) -> None:
        self._smoother, self._entries = smoother, dict[str, list[_Entry]]()
        self._turns: dict[str, Floats] = {}
        self.warnings: list[str] = []

    def holds(self, target: Target) -> bool:
        return not target.has_ended

    def last_states(self, view: Viewpoint, targets: list[Target]) -> list[tuple[Floats, Floats]]:
        """The step from the last pose to the new one is taken as exact."""
        found, corrections = [], dict[int, tuple[Floats, Floats]]()
        for target in targets:
            last = self._entries[target.name][-1]
            if (moved := corrections.get(id(last.view))) is None:
                moved = corrections[id(last.view)] = self._correction(last.view)
            self._turns[target.name], joint = moved[0], np.zeros((12, 12))
            target.side_filter = last.updated.moved(*moved)
            joint[6:, 6:] = target.side_filter.covariance
            found.append((target.side_filter.state, joint))
        return found

    def commit(self, view: Viewpoint, steps: list[Step], clutter: list[Target]) -> list[Step]:
        for target in clutter:
            del self._entries[target.name], self._turns[target.name]
        taken = []
        for step in steps:
            name, updated = step.target.name, step.target.side_filter
            if np.isfinite(updated.state + updated.covariance).all():
                forward = None if step.forward is None else step.forward @ self._turns[name]
                entry = _Entry(view, forward, step.predicted, updated)
                self._entries.setdefault(name, []).append(entry)
                taken.append(step)
            else:
                self.warnings.append(f"target {name} was left out: its estimate is not finite")
        return taken

    def record(self, target: Target, blank: TargetEstimate) -> None:
        entry = self._entries[target.name][-1]
        target.history.append(_estimate(blank, entry.view, entry.updated))

    def newest(self, target: Target) -> TargetEstimate:
        entry = self._entries[target.name][-1]
        return _estimate(
            target.latest, entry.view, entry.updated.moved(*self._correction(entry.view))
        )

    def smoothed(self, target: Target) -> list[TargetEstimate]:
        """By Rauch, Tung and Striebel, with the gain C = P F' (P_predicted)^-1:

        x <- x + C (x_next - x_predicted)      P <- P + C (P_next - P_predicted) C'
        """
        found, later, after = [], None, None
        for online, entry in zip(
            target.history[::-1], self._entries[target.name][::-1], strict=True
        ):
            own = entry.updated
            if later is not None and after is not None and later.forward is not None:
                before = later.predicted
                gain = np.linalg.solve(before.covariance, later.forward @ own.covariance).T
                own = SideFilter(
                    own.state + gain @ (after.state - before.state),
                    own.covariance + gain @ (after.covariance - before.covariance) @ gain.T,
                    own.camera,
                    own.bias + gain @ (after.bias - before.bias),
                )
            found.append(_estimate(online, entry.view, own, self._correction(entry.view)))
            later, after = entry, own
        return found[::-1]

    def _correction(self, view: Viewpoint) -> tuple[Floats, Floats]:
        """How a state has moved with its pose since then: a matrix (6, 6) and a shift (6,)."""
        estimator, now = self._smoother.estimator, view.body
        if view.pose in estimator:
            now = estimator.estimate(view.pose)
        elif self._smoother.times:
            now = self._smoother.pose(view.pose)
        change, turn, shift = (now * view.body.inverse()).matrix(), np.zeros((6, 6)), np.zeros(6)
        turn[:3, :3] = turn[3:, 3:] = change[:3, :3]
        shift[:3] = change[:3, 3]
        return turn, shift


def _estimate(
    blank: TargetEstimate,
    view: Viewpoint,
    own: SideFilter,
    moved: tuple[Floats, Floats] | None = None,
) -> TargetEstimate:
    """With the pose's covariance: a turn w and a shift s add (w x (p - t) + s, w x v)."""
    state, lever = own.state, np.eye(6, k=3)
    lever[:3, :3], lever[3:, :3] = gtsam.SO3.Hat(view.origin - state[:3]), gtsam.SO3.Hat(-state[3:])
    covariance = own.covariance + own.bias @ own.bias.T + lever @ view.pose_covariance @ lever.T
    if moved is not None:
        state, covariance = moved[0] @ state + moved[1], moved[0] @ covariance @ moved[0].T
    return replace(blank, key=None, position=state[:3], velocity=state[3:], covariance=covariance)
