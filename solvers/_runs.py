"""A run of measurements that contradict the estimate, and whether the estimate is to give way."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._transaction import Transaction

LEAST_RUN = 6  # enough to tell a lasting offset from single outliers
_JUMP_SECONDS = 60.0  # for which fixes must keep a sudden offset before they are believed
_SCALES = 1 / 3, 3.0  # between which the estimate's own motion may be wrong
_SHAPE = 0.2  # the share of a path's size by which its shape may be
_SIGMAS, _MANY_SIGMAS = 3.0, 10.0
_OUTAGE = 3.0  # a gap of so many of the source's usual intervals
# An offset has grown gradually if its trend, back at the last good fix, is below this share of it.
_GRADUAL = 0.7


@dataclass(frozen=True, eq=False)
class Innovation:
    """A measurement against the estimate before it.

    Attributes:
        residual, jacobian: Whitened; the latter by the first of its variables.
        distance: The residual's Mahalanobis length, with the estimate's covariance.
        fix: For a position: as measured, as predicted, and its sigma, in metres.
    """

    time: float
    transaction: Transaction
    residual: Floats
    jacobian: Floats
    distance: float
    fix: tuple[Floats, Floats, float] | None

    @property
    def offset(self) -> Floats:
        return self.residual if self.fix is None else self.fix[0] - self.fix[1]


def continues(run: list[Innovation], new: Innovation) -> bool:
    """Whether it is nearer to the run than to the estimate."""
    last = run[-1].offset
    if last.shape != new.offset.shape:
        return False
    return bool(np.linalg.norm(new.offset - last) < np.linalg.norm(new.offset) / 2)


def consistent_tail(run: list[Innovation]) -> list[Innovation]:
    """The latest measurements that agree with each other and with the motion; maybe none."""
    agree = _fixes_agree if all(each.fix for each in run) else _one_correction_fits
    count = len(run)
    while count > LEAST_RUN and not agree(run[-count:]):
        count = max(2 * count // 3, LEAST_RUN)
    return run[-count:] if agree(run[-LEAST_RUN:]) else []


def estimate_has_drifted(run: list[Innovation], last_used: float, interval: float) -> bool:
    """An estimate's error grows from nothing, or in an outage. A receiver's fault is sudden.

    Args:
        last_used, interval: The time of the source's last good measurement, and its usual gap.
    """
    first = run[:LEAST_RUN]
    if not all(each.fix for each in first):
        return True
    times, offsets = np.array([e.time for e in first]), np.array([e.offset for e in first])
    if times[0] - last_used > _OUTAGE * interval and first[0].distance < _MANY_SIGMAS**2:
        return True
    line = np.column_stack([np.ones(len(times)), times - last_used])
    at_last_used = np.linalg.lstsq(line, offsets, rcond=None)[0][0]
    return bool(np.linalg.norm(at_last_used) < _GRADUAL * np.linalg.norm(offsets[-1]))


def has_lasted(run: list[Innovation]) -> bool:
    """Whether fixes have followed the motion for so long that their offset is likelier ours."""
    measured, _, sigma = _positions(run)
    moved = np.ptp(measured, axis=0).max() > _MANY_SIGMAS * sigma
    return bool(moved and run[-1].time - run[0].time > _JUMP_SECONDS)


def _positions(run: list[Innovation]) -> tuple[Floats, Floats, float]:
    measured, predicted, sigmas = zip(*(each.fix for each in run if each.fix), strict=True)
    return np.array(measured), np.array(predicted), float(np.median(sigmas))


def _fixes_agree(run: list[Innovation]) -> bool:
    """Either the fixes' path a has the shape of the predicted path b, or the offset is steady.

    With both about their means, the least |a - s R b|^2 is |a|^2 - (trace of S)^2 / |b|^2 at
    s = (trace of S) / |b|^2, where S has the singular values of a'b.
    """
    measured, predicted, sigma = _positions(run)
    if not np.ptp(measured[:, :2], axis=0).any():
        return False  # a receiver that is stuck, or that writes zeros
    a, b = measured - measured.mean(axis=0), predicted - predicted.mean(axis=0)
    noise = len(run) * 3 * (_SIGMAS * sigma) ** 2
    spread = np.linalg.norm(run[-1].offset) / max(run[-1].distance, 1e-9)  # the prediction's too
    if np.sum((a - b) ** 2) < len(run) * (_SIGMAS * max(sigma, spread)) ** 2:
        return True
    size, matched = np.sum(b**2) + 1e-300, np.linalg.svd(a.T @ b, compute_uv=False).sum()
    left = np.sum(a**2) - matched**2 / size
    return bool(_SCALES[0] < matched / size < _SCALES[1] and left < noise + _SHAPE**2 * size)


def _one_correction_fits(run: list[Innovation]) -> bool:
    """Whether one step d of the pose leaves little of all the residuals, r + J d."""
    if len({each.jacobian.shape[1] for each in run}) > 1:
        return False
    J, r = np.vstack([e.jacobian for e in run]), np.concatenate([e.residual for e in run])
    left = r - J @ np.linalg.lstsq(J, r, rcond=1e-3)[0]
    return bool(left @ left < len(r) * _SIGMAS**2 + _SHAPE**2 * r @ r)
