"""Compares a gyro with the turns that the camera's tracks show by themselves.

The graph cannot do that: a stiff IMU holds its poses, and tracks that disagree are set aside.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Frame
from fgnav.fusion._logs import ImuLog, integrals
from fgnav.solvers import Reason

_SPAN = 0.25  # seconds: a turn that shows, over which the rates can still be summed as vectors
_LEAST_MATCHES, _MOST_MATCHES = 10, 30
_LEAST_PAIRS, _MOST_PAIRS = 12, 100
_OFFSETS = np.linspace(-1, 1, 201)  # seconds
# The factor by which another clock and other axes must shrink the squared misses: together, and
# each beyond the other. Chance gives about 1.1.
_LEAST_GAIN, _OWN_GAIN = 3.0, 1.7
# Smaller differences are those of a careful user: in seconds, and as a share of the turns.
_LEAST_OFFSET, _LEAST_CHANGE = 0.025, 0.1
_ROUNDS = 8


class _Pair(NamedTuple):
    """Two times, and the pixels (2, n, 2) of the same features at both."""

    start: float
    end: float
    pixels: Floats


class TurnCheck:
    """Keeps pairs of the first camera's frames, spread evenly over the run, for the verdict."""

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._first: Frame | None = None
        self._pairs: list[_Pair] = []
        self._count, self._stride = 0, 1

    def add(self, frame: Frame) -> None:
        first = self._first
        if first is not None and frame.time < first.time + _SPAN:
            return
        self._first, self._count = frame, self._count + 1
        if first is None or self._count % self._stride:
            return
        own = [np.flatnonzero(each.cameras == 0) for each in (first, frame)]
        ids = first.track_ids[own[0]], frame.track_ids[own[1]]
        shared, before, after = np.intersect1d(*ids, return_indices=True)
        if len(shared) >= _LEAST_MATCHES:
            some = np.linspace(0, len(shared) - 1, min(len(shared), _MOST_MATCHES)).astype(int)
            pixels = [first.pixels[own[0][before[some]]], frame.pixels[own[1][after[some]]]]
            self._pairs.append(_Pair(first.time, frame.time, np.array(pixels)))
        if len(self._pairs) > _MOST_PAIRS:
            self._pairs, self._stride = self._pairs[::2], 2 * self._stride

    def reasons(self, name: str, log: ImuLog, offset: float) -> Iterator[Reason]:
        times = log.times
        pairs = [p for p in self._pairs if times[0] < p.start - offset < p.end - offset < times[-1]]
        if len(pairs) < _LEAST_PAIRS:
            return
        spans = np.array([pair[:2] for pair in pairs])
        felt = self._gyro_turns(log, spans - offset - _OFFSETS[:, None, None])
        stated = len(_OFFSETS) // 2
        seen, roots = camera_turns(*self._rays(pairs), felt[stated])
        by_bias = np.diff(spans)[..., None] * np.eye(3)
        misfits = _fit(roots, seen - felt, by_bias)[1]
        best = int(misfits.argmin())
        on_time, shifted = (_fit_axes(roots, seen, felt[at], by_bias) for at in (stated, best))
        least, change = min(on_time, shifted)
        if misfits[stated] < _LEAST_GAIN * least:
            return
        if on_time[0] > _OWN_GAIN * least and abs(late := _OFFSETS[best]) > _LEAST_OFFSET:
            finding = f"its turns match the camera's best if {late:.2f} s is added to its times"
            yield Reason("doubtful", name, finding, "add that to its time_offset")
        if misfits[best] > _OWN_GAIN * least and change > _LEAST_CHANGE:
            finding = f"its turns differ from the camera's by {change:.0%}, in their axes or size"
            advice = "check the mountings of both, the gyro's axes and unit, and the lens"
            yield Reason("doubtful", name, finding, advice)

    def _gyro_turns(self, log: ImuLog, spans: Floats) -> Floats:
        """(..., 3): the integral of the rates over each span (..., 2), on the camera's axes."""
        camera_R_imu = self._camera.body_T_camera.rotation().matrix().T
        if (body_T_imu := log.options.get("body_T_imu")) is not None:
            camera_R_imu = camera_R_imu @ body_T_imu.rotation().matrix()
        turns = np.diff(integrals(log.times, log.gyro, spans), axis=-2)[..., 0, :]
        return np.asarray(turns @ camera_R_imu.T)

    def _rays(self, pairs: list[_Pair]) -> tuple[Floats, Floats]:
        """Unit rays (pairs, matches, 3) at the first and the second time; zero where none is."""
        rays = np.full((2, len(pairs), _MOST_MATCHES, 3), np.nan)
        for number, (_, _, pixels) in enumerate(pairs):
            flat = self._camera.normalize(pixels.reshape(-1, 2))
            rays[:, number, : len(flat) // 2] = np.insert(flat, 2, 1.0, axis=1).reshape(2, -1, 3)
        rays /= np.linalg.norm(rays, axis=3, keepdims=True)
        first, second = np.where(np.isfinite(rays).all(axis=0), rays, 0.0)
        return first, second


def camera_turns(first: Floats, second: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """Each pair's rotation vector (n, 3), and a square root (n, 3, 3) of its information.

    The search starts from the guess and from no turn, and the better end is taken.
    """
    starts = np.concatenate([guesses, np.zeros_like(guesses)])
    twice = np.vstack([first, first]), np.vstack([second, second])
    turns, information, noise = _epipolar_fit(*twice, starts)
    best = np.arange(len(first)) + len(first) * noise.reshape(2, -1).argmin(axis=0)
    values, vectors = np.linalg.eigh(information[best])
    return turns[best], np.sqrt(values.clip(0))[..., None] * vectors.mT


def _epipolar_fit(a: Floats, b: Floats, turns: Floats) -> tuple[Floats, Floats, Floats]:
    """Gauss-Newton on the rotations R, with Cauchy's weights. Also gives each pair's noise.

    With c = R b, a match's error is e = t . (a x c) / s, where s^2 = |t x a|^2 + |t x c|^2 makes
    it an angle. The direction of travel t is the least eigenvector of the sum of (a x c)(a x c)'.
    A small turn w on the left adds w . (c x (t x a)) / s; the two freedoms of t are eliminated.
    """
    from scipy.spatial.transform import Rotation

    rotations, present = Rotation.from_rotvec(turns), a.any(axis=2)
    weights, counts = present.astype(float), present.sum(axis=1).clip(1)
    for _ in range(_ROUNDS):
        c = b @ rotations.as_matrix().mT
        normals = np.cross(a, c)
        axes = np.linalg.eigh((normals * weights[..., None]).mT @ normals)[1]
        t = axes[:, None, :, 0]
        t_a = np.cross(t, a)
        s = np.sqrt(np.sum(t_a**2 + np.cross(t, c) ** 2, axis=2) + 1e-3)
        errors = np.sum(t * normals, axis=2) / s
        ordered = np.sort(np.where(present, np.abs(errors), np.inf))
        noise = np.minimum(ordered[np.arange(len(a)), 2 * counts // 3], 1.0) + 1e-6
        weights = present / s**2 / (1 + (errors / (2 * noise[:, None])) ** 2)
        J = np.concatenate([np.cross(c, t_a), normals @ axes[..., 1:]], axis=2)
        weighted = (J * weights[..., None]).mT
        H = weighted @ J + 1e-14 * np.eye(5)
        step = np.linalg.solve(H, weighted @ (errors * s)[..., None])[:, :3, 0]
        rotations = Rotation.from_rotvec(-step) * rotations
    information = H[:, :3, :3] - H[:, :3, 3:] @ np.linalg.solve(H[:, 3:, 3:], H[:, 3:, :3])
    return rotations.as_rotvec(), information / noise[:, None, None] ** 2, noise


def _fit_axes(roots: Floats, seen: Floats, felt: Floats, by_bias: Floats) -> tuple[float, float]:
    """The misfit of seen = (I + M) felt + bias seconds, and the share by which M changes the turns.

    M is any matrix, so it takes in a wrong mounting, sign or scale.
    """
    by_change = np.einsum("ij,nk->nijk", np.eye(3), felt).reshape(-1, 3, 9)
    found, misfit = _fit(roots, seen - felt, np.dstack([by_change, by_bias]))
    varying = felt - felt.mean(axis=0)
    changes = varying @ found[:9].reshape(3, 3).T
    return float(misfit), float(np.linalg.norm(changes) / (np.linalg.norm(varying) + 1e-12))


def _fit(roots: Floats, misses: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """The x that best explains misses (..., n, 3) as terms x, and the typical chi-square left.

    That is the geometric mean of 1 + chi^2, which some wrong pairs hardly change.
    """
    A, y = roots @ terms, roots @ misses[..., None]
    normal, pull, squares = A.mT @ A, (A.mT @ y)[..., 0], np.sum(y**2, axis=(-2, -1))
    for _ in range(_ROUNDS):
        weights = 1 / (np.median(squares, axis=-1, keepdims=True) / 2 + squares + 1)
        H = np.tensordot(weights, normal, 1) + 1e-9 * np.eye(terms.shape[2])
        x = np.linalg.solve(H, np.sum(weights[..., None] * pull, axis=-2)[..., None])
        squares = np.sum((y - A @ x[..., None, :, :]) ** 2, axis=(-2, -1))
    return x[..., 0], np.exp(np.log1p(squares).mean(axis=-1))
