"""Targets in the graph: a variable for each state, so that one camera's bearings and poses are
estimated together."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import FgnavError, NoAnswerError
from fgnav.solvers import SensorModel, Smoother, Transaction
from fgnav.tracking._observation import Viewpoint
from fgnav.tracking._target import Step, Target, TargetEstimate


class InGraph(SensorModel):
    """Keeps the targets' past states as the graph last had them, and takes out those that fail."""

    def __init__(self, smoother: Smoother, targets: Mapping[str, Target]) -> None:
        self._smoother, self._estimator, self._targets = smoother, smoother.estimator, targets
        # By key, a state's target, its place in that one's history, and its side filter's bias.
        self._states: dict[int | None, tuple[str, int, Floats]] = {}
        self._pending: dict[str, Transaction] = {}
        self._tuned_depth = 0.0
        self._limits: dict[str, Floats] | None = None
        self.warnings: list[str] = []

    def tolerances(self) -> dict[str, Floats] | None:
        return self._limits

    def holds(self, target: Target) -> bool:
        """Whether its chain of states can be continued."""
        return not target.has_ended and target.key in self._estimator

    def last_states(self, view: Viewpoint, targets: list[Target]) -> list[tuple[Floats, Floats]]:
        """Each with the covariance (12, 12) of the new pose and itself."""
        if not targets:
            return []
        joint = self._estimator.joint_covariance([view.pose, *(target.key for target in targets)])
        rows = ([*range(6), *range(6 * n, 6 * n + 6)] for n in range(1, len(targets) + 1))
        return [
            (self._estimator.estimate(target.key), joint[own][:, own])
            for target, own in zip(targets, rows, strict=True)
        ]

    def commit(self, view: Viewpoint, steps: list[Step], clutter: list[Target]) -> list[Step]:
        """Take in the steps, and forget the clutter. Gives the steps that have succeeded."""
        estimator = self._estimator
        if not steps and not clutter:
            return []
        if not view.scene_depth / 3 < self._tuned_depth < 3 * view.scene_depth:
            self._tuned_depth = view.scene_depth
            # Every factor is linear in the velocity.
            self._limits = {"t": np.repeat([0.01 * view.scene_depth, np.inf], 3)}
        self._pending = own = {
            step.target.name: Transaction(
                [make() for make in step.factors],
                source="",
                variables={step.key: step.state},
                leaves_with={step.key: view.pose},
            )
            for step in steps
        }
        gone = Transaction(removed=[f for target in clutter for f in target.factors], source="")
        try:
            errors = self._smoother.commit(gone, *own.values()).errors
        finally:
            self._pending = {}
        for estimate in (estimate for target in clutter for estimate in target.history):
            self._states.pop(estimate.key, None)
        for step in steps:
            if error := errors.get(changes := own[step.target.name]):
                self._give_up(step.target.name, error)
            else:
                step.target.factors += changes.factors
        return [step for step in steps if step.key in estimator]

    def record(self, target: Target, blank: TargetEstimate) -> None:
        """Add the new state to its history."""
        self._states[blank.key] = target.name, len(target.history), target.side_filter.bias
        target.history.append(self._refreshed(blank))

    def newest(self, target: Target) -> TargetEstimate:
        return self._refreshed(target.latest)

    def smoothed(self, target: Target) -> list[TargetEstimate]:
        return list(map(self._refreshed, target.history))

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        for key in self._states.keys() & keys:
            name, place, _ = self._states[key]
            target = self._targets[name]
            target.history[place] = self._refreshed(target.history[place])
            target.factors[:] = filter(self._estimator.has_factor, target.factors)
            del self._states[key]

    def _refreshed(self, estimate: TargetEstimate) -> TargetEstimate:
        """The state as the graph has it now; as it was, if it has left the graph."""
        if estimate.key is None or estimate.key not in self._states:
            return estimate
        state, bias = self._estimator.estimate(estimate.key), self._states[estimate.key][2]
        covariance = self._estimator.covariance(estimate.key) + bias @ bias.T
        return replace(estimate, position=state[:3], velocity=state[3:], covariance=covariance)

    def _repair(self, error: NoAnswerError, changes: Transaction) -> bool:
        """If an update has failed by a target's earlier states, `changes` take them all out."""
        factor = getattr(error, "factor", None)
        keys = [getattr(error, "key", None), *(factor.keys() if factor is not None else ())]
        for target in (self._targets[self._states[key][0]] for key in keys if key in self._states):
            if factor is None or any(own is factor for own in target.factors):
                changes.removed += target.factors
                target.factors.clear()
                for estimate in target.history:
                    self._states.pop(estimate.key, None)
                self._give_up(target.name, error)
                return True
        return False

    def _give_up(self, name: str, error: FgnavError) -> None:
        if name in self._targets:
            self._targets[name].has_ended = True
        if (own := self._pending.get(name)) is not None:
            own.factors, own.variables, own.leaves_with = [], {}, {}
        self.warnings.append(f"target {name} was dropped, and starts afresh if seen: {error}")
