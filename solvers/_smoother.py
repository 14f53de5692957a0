"""The smoother: the one owner of the estimator, the poses' times and keys, and the lag."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, TypeVar

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._evidence import LinkResiduals, open_heading
from fgnav.solvers._frame_change import FrameChange, moved_prior
from fgnav.solvers._inbox import Inbox, Timed
from fgnav.solvers._models import MotionModel, Node, SensorModel, Start
from fgnav.solvers._past import Past
from fgnav.solvers._placing import Placing
from fgnav.solvers._relinearization import Relinearization
from fgnav.solvers._summary import summary_factor
from fgnav.solvers._timeline import Timeline, advanced, in_space
from fgnav.solvers._transaction import Outcome, Transaction, apply_all, apply_apart
from fgnav.solvers._verdict import Verdict

_Model = TypeVar("_Model", bound=SensorModel)
_EXACT, _UNKNOWN_POSITION = 1e-6, 100.0
# Marginalising eliminates the whole window anew, so poses leave several at a time.
_LEAST_LEAVING, _LEAVING_SHARE = 4, 0.2
_MOST_FOLLOW_UPS, _SOON = 50, 10  # transactions; poses
_LONGEST_DOUBT = 15.0  # seconds for which poses wait on a run that the gate may yet accept
UNKNOWN_LOG_SCALE = 1.5  # a guessed unit of length is right to a factor of e^1.5


class Smoother:
    """One chain of poses for all of a robot's sensors.

    The i-th pose that is added has the key `gtsam.symbol("x", i)`.

    Args:
        lag: Keep only about this many seconds in the graph, so that time and memory stay flat.
            Older poses are marginalised, and `trajectory` gives them as they were then.
        start: The first pose, `world_T_body`; a `Pose2` makes all poses planar. By default a
            position that is measured before the first pose places it, and else it is the origin,
            unless the first positions contradict that: they then move the whole path to them.
        start_sigmas: (6,) in radians and then metres; for a `Pose2`, (3,) of x, y and heading. By
            default the start is as good as exact.
        estimator: An empty one, if its thresholds are to be your own.

    Attributes:
        used, set_aside: How many measurements of each source.
        warnings: All that was set aside or went wrong so far.

    Raises:
        InputError: The lag or a sigma is not positive, or the estimator has another smoother.
    """

    def __init__(
        self,
        *,
        lag: float | None = None,
        start: gtsam.Pose3 | gtsam.Pose2 | None = None,
        start_sigmas: ArrayLike | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        size = 3 if isinstance(start, gtsam.Pose2) else 6
        sigmas = np.full(size, _EXACT) if start_sigmas is None else start_sigmas
        sigmas = finite_array(sigmas, "start_sigmas", (size,))
        if sigmas.min() <= 0:
            raise InputError("start_sigmas must be positive")
        given = start is not None or start_sigmas is not None
        self._start = Start(start or gtsam.Pose3(), np.diag(sigmas**2), given)
        self.lag = None if lag is None else positive(lag, "lag")
        self.estimator = estimator or Estimator()
        if self.estimator._smoother is not None:
            raise InputError("the estimator belongs to another smoother")
        self.estimator._smoother, self.estimator._summarize = self, summary_factor
        self.warnings: list[str] = []
        self._timeline = Timeline(self.estimator)
        self._inbox = Inbox(self._timeline, self.estimator, self.warnings)
        self.used, self.set_aside = self._inbox.used, self._inbox.set_aside
        self._link_residuals = LinkResiduals(self._timeline, self.estimator)
        self._models: list[SensorModel] = []
        self._followers: dict[int, list[int]] = {}  # by the pose with which they leave
        self._first: list[Transaction] = []
        self._links: dict[tuple[MotionModel, int], Transaction] = {}
        self._relinearization = Relinearization(self.estimator)
        self._placing = Placing(self._timeline, self._inbox, self._models)
        self._past: Past | None = None
        self._strayed = 0, 1  # the poses at the last such solve, and those that must follow it

    def add(self, model: _Model) -> _Model:
        """Register a sensor or a motion model, and return it. A second time raises `InputError`."""
        if not isinstance(model, SensorModel) or model in self._models:
            raise InputError(f"expected a new SensorModel or MotionModel, not {model!r}")
        self._models.append(model)
        return model

    @property
    def models(self) -> Sequence[SensorModel]:
        """Those that were added."""
        return tuple(self._models)

    @property
    def times(self) -> Sequence[float]:
        """Of all poses, in seconds and in order."""
        return self._timeline.times

    @property
    def waiting(self) -> Sequence[Timed]:
        """The measurements that are ahead of the last pose."""
        return tuple(self._inbox.waiting)

    @property
    def positions(self) -> Sequence[Timed]:
        """The measurements of a position that are in the graph, in order of time."""
        return self._inbox.positions

    def node(self, index: int) -> Node:
        """The pose at `times[index]`."""
        return self._timeline.node(index)

    def nodes(self) -> list[Node]:
        """The poses that are in the graph or staged, in order of time."""
        return list(map(self.node, range(len(self._timeline.retired), len(self.times))))

    def pose(self, key: int) -> Any:
        """A pose's estimate; as it was then, if it has been marginalised."""
        return self._timeline.pose(key)

    def pose_at(self, time: float) -> tuple[int, gtsam.Pose3]:
        """The key of the pose nearest to `time`, and `pose_T_body`, the motion from it to then.

        Raises:
            InputError: The time is not within those of the poses in the graph.
        """
        return self._timeline.nearest(time)

    def add_pose(self, time: float, *, guess: Any = None) -> Node:
        """Stage a pose at `time` for the next commit, or give the one that is there already.

        Every motion model links it to its neighbours. It starts at `guess`, or else at the surest
        prediction; a transaction that names it among its variables overrides both.

        Raises:
            InputError: The time, in seconds, is not finite, or is older than the graph's poses.
        """
        timeline = self._timeline
        index, exact = timeline.find(float(finite_array(time, "time", ())))
        if timeline.times and index - (not exact) < len(timeline.retired):
            raise InputError(f"time {time} is older than the poses in the graph")
        if exact:
            return timeline.node(index)
        try:
            return self._insert(index, time, guess) if index else self._begin(time)
        except BaseException:
            self._links, self._first = {}, []
            timeline.discard_staged()
            raise

    def relink(self, model: MotionModel, since: float, *, until: float = math.inf) -> None:
        """Stage new links of one model, to the poses after `since` and up to `until`.

        This is for data that come late.
        """
        timeline = self._timeline
        index, exact = timeline.find(since)
        for after in range(
            max(index + exact, len(timeline.retired) + 1), sum(timeline.find(until))
        ):
            self._link(model, timeline.node(after - 1), timeline.node(after))

    def measure(self, measurement: Timed) -> None:
        """Put a measurement on the pose nearest to its time, now or once that pose is there.

        One that is implausible, older than the lag, or whose factor fails, is set aside.
        """
        self._inbox.add(measurement)
        if not self._timeline.staged and self._inbox.is_due():
            self._apply_due(Outcome())
        self._place()

    def commit(self, *transactions: Transaction, strict: bool = False) -> Outcome:
        """Apply the staged poses and the transactions, and whatever is staged on the estimator.

        A transaction that fails is left out, with a warning, and the others go in.

        Args:
            strict: Raise its error instead, and apply nothing.

        Raises:
            UnderconstrainedError: Nothing measures a new pose. It is then taken back.
        """
        timeline, outcome = self._timeline, Outcome()
        adds_poses, predicted = bool(timeline.staged), timeline.predicted()
        for transaction in transactions:
            for key in transaction.variables.keys() & timeline.staged.keys():
                timeline.staged[key] = transaction.variables.pop(key)
        # Measurements that fit the prediction need no covariance, and so no update of their own.
        with self._inbox.surely_fitting(outcome, wanted=not strict) as measured:
            self._apply([*transactions, *measured], outcome, strict=strict)
        if predicted and not strict and self._needs_batch(predicted):
            self._apply([Transaction(source="", batch=True)], outcome, strict=False)
        self._apply_due(outcome)
        self._marginalize(self._too_old() if adds_poses else [])
        return outcome

    def smooth(self) -> Trajectory:
        """Refine all poses in the graph with everything so far. More can follow."""
        self._place(at_last=True)
        for _ in range(2 if self.times else 0):
            refined = [model.refine(self) for model in self._models]
            self.commit(Transaction(iterations=2), *filter(None, refined))
        return self.trajectory()

    def trajectory(self) -> Trajectory:
        """All poses as they stand."""
        poses = [in_space(self.pose(key)).matrix() for key in self._timeline.keys]
        return Trajectory(np.array(self.times), np.array(poses).reshape(-1, 4, 4))

    def verdict(self) -> Verdict:
        """Whether the estimate so far can be trusted, by its residuals and the models' reasons."""
        reasons = list(self._inbox.reasons())
        reasons += self._link_residuals.reasons()
        if self.positions and (key := self._timeline.keys[-1]) in self.estimator:
            reasons += open_heading(self.pose(key), self.estimator.covariance(key))
        return Verdict(
            [*reasons, *(each for model in self._models for each in model.reasons(self))]
        )

    def _needs_batch(self, predicted: Node) -> bool:
        """Along a weak direction, undamped steps can swing ever wider. Where a sensor is at fault
        they do so after each solve, which is then put off for twice as long each time."""
        count, (last, wait) = len(self.times), self._strayed
        if count < last + wait or not self._timeline.has_strayed(predicted):
            return False
        self._strayed = count, 2 * wait if count < last + 2 * wait + _SOON else 1
        return True

    def _motion_models(self) -> list[MotionModel]:
        return [model for model in self._models if isinstance(model, MotionModel)]

    def _begin(self, time: float) -> Node:
        start = Start(**vars(self._start))
        if self._inbox.is_holding:
            start.covariance = start.covariance + np.diag(
                np.repeat([0, 0] if self._placing.has_shape else [math.pi, 1], 3) ** 2
            )
        elif not start.given and (fixes := [m.position for m in self.waiting if m.position]):
            start.pose = gtsam.Pose3(gtsam.Rot3(), fixes[0][0])
            start.covariance = np.diag(np.repeat([math.pi, _UNKNOWN_POSITION], 3) ** 2)
        elif not start.given:
            self._inbox.is_elsewhere = self._may_be_elsewhere
        key = self._timeline.insert(0, time, start.pose)
        own = [model.begin(self, Node(time, key, start.pose), start) for model in self._models]
        self._timeline.staged[key] = start.pose
        prior = gtsam.PriorFactorPose2 if len(start.covariance) == 3 else gtsam.PriorFactorPose3
        noise = gtsam.noiseModel.Gaussian.Covariance(start.covariance)
        self.estimator._priors = [prior(key, start.pose, noise)]
        self._first = [Transaction(self.estimator._priors[:]), *filter(None, own)]
        for transaction in self._first:
            transaction.leaves_with |= dict.fromkeys(transaction.variables, key)
        return self._timeline.node(0)

    def _join(self, model: _Model) -> _Model:
        if not self.times:
            return self.add(model)
        node, free = self.node(-1), any(m._centre_of_scale() is not None for m in self._models)
        covariance = self.estimator.covariance(node.key)
        given = self._start.given or bool(self.used) or not self._placing.has_shape
        start = Start(node.pose, covariance.copy(), given)
        own = self.add(model).begin(self, node, start) or Transaction()
        own.leaves_with |= dict.fromkeys(own.variables, node.key)
        self.commit(own)
        gauge, turn = np.zeros((7, 7)), gtsam.Pose3(start.pose.rotation(), np.zeros(3)).AdjointMap()
        gauge[:6, :6] = (not given) * turn @ (start.covariance - covariance) @ turn.T
        gauge[6, 6] = (free and isinstance(model, MotionModel)) * UNKNOWN_LOG_SCALE**2
        if gauge.any():
            move = gtsam.Pose3() if given else start.pose * node.pose.inverse()
            self._move(FrameChange(move, node.pose.translation(), gauge))
        return model

    def _may_be_elsewhere(self) -> bool:
        if not (answer := self._placing.may_be_elsewhere()):
            self._inbox.is_elsewhere = bool
        return answer

    def _place(self, *, at_last: bool = False) -> None:
        """Between two commits: move the path to the held positions, if they show where."""
        inbox, timeline = self._inbox, self._timeline
        if not inbox.held or timeline.staged:
            return
        is_needless = self._placing.is_needless()
        due = None if is_needless else self._placing.due(at_last=at_last)
        if not (due or at_last or is_needless):
            return
        since, inbox.is_elsewhere = timeline.times[len(timeline.retired)], bool
        if due:
            self._move(due[0])
            inbox.release(due[1], since)
            self.commit(Transaction(batch=True, source="the placed path"))
        self._placing.provisional = None
        inbox.release(inbox.held, since)
        self._apply_due(Outcome())

    def _move(self, change: FrameChange) -> None:
        """Take the whole graph into another world frame."""
        timeline, estimator = self._timeline, self.estimator
        values, moves = estimator._tree.best_estimate(), Transaction(source="the world frame")
        keys = {letter: list(own) for letter, own in groupby(values.keys(), lambda k: chr(k >> 56))}
        moves.resets = {k: change.pose(values.atPose3(k)) for k in timeline.keys if k in estimator}
        vectors = {k for m in self._models for c in m._world_vectors for k in keys.get(c, ())}
        points = {k for m in self._models for c in m._world_points for k in keys.get(c, ())}
        moves.resets |= {key: change.vector(estimator.estimate(key)) for key in vectors}
        moves.removed = list(filter(estimator.has_factor, estimator._priors))
        prior = moved_prior(
            moves.removed, values, moves.resets, vectors, change, estimator._summarize
        )
        moves.resets |= {key: change.point(estimator.estimate(key)) for key in points}
        moves.factors.append(prior)
        timeline.retired = {key: change.pose(pose) for key, pose in timeline.retired.items()}
        for model in self._models:
            model._before_moving(self, change, moves)
        self._apply([moves], Outcome(), strict=True)
        estimator._priors = [prior]
        self._past = self._past and Past(estimator)  # what has left is in the old frame

    def _insert(self, index: int, time: float, guess: Any) -> Node:
        timeline = self._timeline
        before = timeline.node(index - 1)
        key = timeline.insert(index, time, guess or before.pose)
        steps = [self._link(m, before, Node(time, key, guess)) for m in self._motion_models()]
        if step := min(filter(None, steps), key=attrgetter("position_sigma"), default=None):
            timeline.steps[key] = step
            timeline.staged[key] = guess or advanced(before.pose, step.previous_T_current)
        node = timeline.node(index)
        for model in self._motion_models() if index + 1 < len(timeline.times) else ():
            self._link(model, node, timeline.node(index + 1))
        return node

    def _link(self, model: MotionModel, before: Node, after: Node) -> Any:
        step, transaction = model.link(self, before, after) or (None, Transaction())
        transaction.leaves_with |= dict.fromkeys(transaction.variables, after.key)
        transaction.removed += self._timeline.links.get(after.key, {}).get(model, [])
        self._links[model, after.key] = transaction
        return step

    def _apply(self, transactions: list[Transaction], outcome: Outcome, *, strict: bool) -> None:
        timeline, links, first = self._timeline, self._links, self._first
        self._links, self._first = {}, []
        self._relinearization.follow(self._models)
        poses = Transaction(variables=dict(timeline.staged))
        poses.repair = lambda error: any(model._repair(error, poses) for model in self._models)
        everything, known = [poses, *first, *links.values(), *transactions], len(outcome.warnings)
        try:
            if strict:
                apply_all(self.estimator, everything)
            else:
                apply_apart(self.estimator, everything, outcome)
        except BaseException:
            timeline.discard_staged()
            raise
        timeline.staged = {}
        when = f"at {timeline.times[-1]:.3f} s: " if timeline.times else ""
        self.warnings += [when + text for text in outcome.warnings[known:]]
        for (model, key), link in links.items():
            if link not in outcome.errors:
                timeline.links.setdefault(key, {})[model] = link.factors
                self._link_residuals.note_source(model, link)
        for transaction in everything:
            for key, pose in (
                () if transaction in outcome.errors else transaction.leaves_with.items()
            ):
                self._followers.setdefault(pose, []).append(key)

    def _apply_due(self, outcome: Outcome) -> None:
        """The measurements that are due, one by one, and then whatever the models ask for."""
        for transaction in self._inbox.admitted(outcome):
            self._apply([transaction], outcome, strict=False)
        for _ in range(_MOST_FOLLOW_UPS):
            asked = [own for model in self._models if (own := model.after_update(self))]
            if not asked:
                return
            self._apply(asked, outcome, strict=False)

    def _too_old(self) -> list[int]:
        if self.lag is None:
            return []
        times, first = self._timeline.times, len(self._timeline.retired)
        needed = min((model.oldest_needed() for model in self._models), default=math.inf)
        if self._past and (self._inbox.is_holding or needed < math.inf):
            return []  # a start is pending, which must reach back to the first pose
        now = min(times[-1], self._inbox.refused_since()) if self._past else times[-1]
        horizon = min(max(now, times[-1] - _LONGEST_DOUBT) - self.lag, needed)
        end = bisect_left(times, horizon)
        share = _LEAVING_SHARE if self._past is None else 0.5  # no robot waits for such a run
        enough = end - first >= max(_LEAST_LEAVING, share * (len(times) - first))
        return self._timeline.keys[first:end] if enough else []

    def _marginalize(self, poses: list[int]) -> None:
        """Take out these poses and their followers, and the followers of poses already gone."""
        estimator, followers, timeline = self.estimator, self._followers, self._timeline
        keys = [key for pose in poses for key in followers.pop(pose, ())]
        while followers and (pose := next(iter(followers))) not in estimator:
            keys += followers.pop(pose)
        if keys := poses + [key for key in keys if key in estimator]:
            oldest = len(timeline.retired) + len(poses)
            time = timeline.times[oldest] if timeline.times else -math.inf
            for model in self._models:
                model.before_marginalizing(set(keys), time)
            del self._inbox.positions[: bisect_left(self.positions, time, key=attrgetter("time"))]
            if self._past is None:  # else they are judged once they have come back
                self._link_residuals.keep(oldest + 1)
            last = {key: estimator.estimate(key) for key in poses}
            (self._past or estimator).marginalize(keys)
            timeline.retire(last, for_good=self._past is None)


def residuals_of(smoother: Smoother) -> dict[str, Floats]:
    """For each source, rows of a time and the RMS residual in sigmas that the verdict judges."""
    found = smoother._link_residuals.by_source() | smoother._inbox.by_source()
    return {name: np.column_stack([t, np.sqrt(s.clip(0))]) for name, (t, s) in found.items()}


def join(smoother: Smoother, model: _Model) -> _Model:
    """As `Smoother.add`, between two commits. If there are poses, it begins at the newest."""
    return smoother._join(model)


def begin_unplaced(smoother: Smoother, *, has_shape: bool) -> None:
    """Before the first pose: the path begins in a frame of its own, and positions will place it.

    Args:
        has_shape: Whether a sensor measures the path's shape without them.
    """
    smoother._inbox.is_holding, smoother._placing.has_shape = True, has_shape
    smoother._placing.keeps_start = smoother._start.given


def keep_past(smoother: Smoother) -> None:
    """Under a lag: keep what leaves the graph, for `restore_past`."""
    smoother._past = Past(smoother.estimator)


def restore_past(smoother: Smoother, *transactions: Transaction) -> None:
    """Bring back all that was kept and end the lag, in one update with these."""
    if (past := smoother._past) is not None:
        smoother.lag = smoother._past = None
        transactions = past.restored(), *transactions
    smoother.commit(*transactions)
    timeline, estimator = smoother._timeline, smoother.estimator
    timeline.retired = {k: pose for k, pose in timeline.retired.items() if k not in estimator}


def holds(smoother: Smoother, factor: Any) -> bool:
    """Whether the factor is in the graph, or is kept for `restore_past`."""
    past = smoother._past
    return smoother.estimator.has_factor(factor) or bool(past and id(factor) in past.factors)


def values_of(smoother: Smoother, keys: Sequence[int]) -> gtsam.Values:
    """The estimates of variables that are staged, in the graph, or kept."""
    past = smoother._past
    values = past.values.extract([k for k in keys if k in past.kinds]) if past else gtsam.Values()
    for key in keys:
        if not values.exists(key):
            values.insert(key, smoother.pose(key))
    return values


def is_placed(smoother: Smoother) -> bool:
    return not smoother._inbox.is_holding


def provisional_change(smoother: Smoother) -> FrameChange | None:
    """What leads to the world, as far as the positions show it while the path is not placed."""
    return smoother._placing.provisional


def place(smoother: Smoother, *, at_last: bool = False) -> FrameChange | None:
    """Between two commits: place the path if that can be done, or else give the best change yet."""
    smoother._place(at_last=at_last)
    return smoother._placing.provisional


def smoother_of(graph: Smoother | Estimator) -> Smoother:
    """For fronts that take either. A bare estimator gets a smoother without poses of its own."""
    if isinstance(graph, Smoother):
        return graph
    return graph._smoother or Smoother(estimator=graph)
