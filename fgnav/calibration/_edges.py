"""A rod's two edges to a small part of a pixel, whatever its surface and its background.

Across a rod, at the distance t from its axis, the camera receives the light

    I(t) = B(t) (1 - sum a_k(t)) + sum c_k a_k(t),
    a_k(t) = Phi((t - t_k) / s) - Phi((t - t_k+1) / s).

B is the background, known from other images, and s is the blur. The rod is cut lengthwise into
facets of equal angle, from t_k = w sin(theta_k), whose brightnesses c_k are unknown and change
slowly along it. A prior keeps them smooth where they are found to be so. The edges' sigmas then
show how well a rim can be told from a stripe beside it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from fgnav.calibration._profiles import Profiles
from fgnav.calibration._tracks import RodTrack
from fgnav.core.arrays import Floats

_ROUNDS = 12


@dataclass(frozen=True)
class EdgeFit:
    """A track on the rod's edges.

    Attributes:
        covariances: (2, 2, 2): of each edge's two places, in the track's units.
        blur: In pixels.
        widening: The width found, over that of the track that the fit began with.
        share: Of the pieces, those that the fit explains.
    """

    track: RodTrack
    covariances: Floats
    blur: float
    widening: float
    share: float


class _Facets:
    """The image model of one rod, and the prior on its unknowns.

    These are, at the first and the last station, both edges and the log of the blur; then the
    background's change on either side; and the facets' brightness as a quadratic along the rod.
    """

    def __init__(self, track: RodTrack, data: Profiles, blur: float) -> None:
        shares = data.along / track.stations[-1]
        self._data, self._trends = data, np.polynomial.legendre.legvander(shares, 2)
        self._ends = np.column_stack([1 - shares, 1 + shares]) / 2
        self._half_width = float(np.ptp(track.edges, axis=0).mean() / 2)
        # Facets wider than the blur would lock onto a highlight, and drag the edges with them.
        count = int(np.clip(np.pi * self._half_width / (0.9 * blur), 14, 44))
        self._corners = -np.cos(np.linspace(0, np.pi, count + 1))
        self._slopes, self._bends = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
        self.contrast = float(np.std(data.light - data.behind) + np.std(data.light)) / 2 + 1
        self._roughness = np.full(count - 2, (0.08 * self.contrast) ** 2)
        self.start = np.concatenate(
            [track.edges.ravel(), np.log([blur] * 2), np.zeros(2 + 3 * count)]
        )
        low, high = track.edges @ self._ends.T
        depths = np.minimum(data.across - low, high - data.across) / blur
        # Well inside the rod, reflections change faster along it than the model can follow.
        inner = 0.1 * ((depths - 1) / 3).clip(0, 1) * (data.light - data.behind)
        self.model_variance = inner**2 + (0.002 * self.contrast) ** 2
        self.sides = 2 * data.piece + (data.across > self._ends @ track.edges.mean(axis=0))

    def linearized(self, state: Floats) -> tuple[Floats, Floats]:
        """The residuals (bins,), and the model's derivatives (bins, unknowns).

        Each corner t_k is a step of c_k - c_k-1, whose slope is phi(z) / s for z = (t - t_k) / s.
        """
        data, corners = self._data, self._corners
        low, high, log_blur = state[:6].reshape(3, 2) @ self._ends.T
        blur = (np.exp(log_blur) * data.stretch)[:, None]
        z = ((data.across - (low + high) / 2)[:, None] - np.outer(high - low, corners / 2)) / blur
        passed = ndtr(z)
        cover, outside = -np.diff(passed), np.column_stack([1 - passed[:, 0], passed[:, -1]])
        linear = np.hstack([outside, *(cover * trend[:, None] for trend in self._trends.T)])
        facets = self._trends @ state[8:].reshape(3, -1)
        levels = np.column_stack([data.behind + state[6], facets, data.behind + state[7]])
        by_z = np.diff(levels) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        by_edges = by_z @ np.column_stack([corners - 1, -corners - 1]) / (2 * blur)
        by_shape = np.column_stack([by_edges, -np.sum(by_z * z, axis=1)])
        at_ends = (by_shape[:, :, None] * self._ends[:, None]).reshape(-1, 6)
        residuals = data.light - data.behind * outside.sum(axis=1) - linear @ state[6:]
        return residuals, np.hstack([at_ends, linear])

    def prior(self, *, width_held: bool) -> Floats:
        """The precision of the unknowns about `start`."""
        width = 0.02 if width_held else 0.15 + 0.03 * self._half_width
        taper = 0.02 if width_held else 0.1 + 0.01 * self._half_width
        rows = np.zeros((10, 8))
        rows[:4, :4] = np.eye(4) / 3
        rows[4:6, :4] = np.array([[-1, -1, 1, 1], [1, -1, -1, 1]]) / [[4 * width], [4 * taper]]
        rows[6:8, 4:6] = np.array([[1, 1], [-1, 1]]) / (2 * 0.3)
        rows[8:, 6:] = np.eye(2) / (0.02 * self.contrast)
        beside = np.convolve(np.pad(self._roughness, 1, "edge"), [0.5, 0.5], "valid")
        smooth = self._bends.T / self._roughness @ self._bends + 1e-6 * np.eye(len(beside) + 1)
        smooth += self._slopes.T / (4 * beside + (0.1 * self.contrast) ** 2) @ self._slopes
        return np.asarray(block_diag(rows.T @ rows, *(smooth / size**2 for size in (1, 0.6, 0.36))))

    def learn_roughness(self, state: Floats, covariance: Floats) -> None:
        """One step of expectation-maximisation for the variances of the second differences."""
        own = slice(8, 8 + self._bends.shape[1])
        expected = (self._bends @ state[own]) ** 2
        expected += np.sum(self._bends @ covariance[own, own] * self._bends, axis=1)
        local = gaussian_filter1d(expected, 1.5)
        self._roughness = 0.9 * local + 0.1 * np.median(local) + (0.002 * self.contrast) ** 2


def fit_edges(track: RodTrack, data: Profiles, blur: float) -> EdgeFit:
    """Gauss-Newton from `track` and `blur`, with a robust weight for each side of each piece."""
    model = _Facets(track, data, blur)
    sizes = np.bincount(model.sides, minlength=2 * len(track.stations))
    state, inliers, variance = model.start.copy(), np.ones(len(sizes)), 25.0
    for round_ in range(_ROUNDS):
        residuals, jacobian = model.linearized(state)
        roots = np.sqrt(inliers[model.sides] / (variance / data.weight + model.model_variance))
        rows, prior = jacobian * roots[:, None], model.prior(width_held=round_ < 3)
        covariance = np.linalg.inv(rows.T @ rows + prior)
        step = covariance @ (rows.T @ (roots * residuals) - prior @ (state - model.start))
        if not round_:  # only the facets, which everything else needs
            step[:6] = 0
        step /= max(1.0, np.abs(step[:4]).max(), np.abs(step[4:6]).max() / 0.3)
        state += step
        errors = (residuals - jacobian @ step) * np.sqrt(data.weight)
        misfits = np.bincount(model.sides, errors**2, len(sizes)) / np.maximum(sizes, 1)
        typical = max(float(np.median(misfits[sizes > 0])), 0.1)
        inliers = 1 / (1 + (misfits / (3 * typical)) ** 3)
        variance = typical * _redundancy(errors * inliers[model.sides])
        if round_ > 4 and np.abs(step[:4]).max() < 0.005:
            break
        if round_ > 2:
            model.learn_roughness(state, covariance)
    return EdgeFit(
        replace(track, edges=state[:4].reshape(2, 2)),
        np.array([covariance[:2, :2], covariance[2:4, 2:4]]),
        float(np.exp(state[4:6].mean())),
        float(np.sum(state[2:4] - state[:2]) / np.ptp(track.edges, axis=0).sum()),
        float(np.mean(inliers * (sizes > 0))),
    )


def _redundancy(errors: Floats) -> float:
    """How many neighbouring bins err as one, as they do in a JPEG: (1 + r) / (1 - r)."""
    correlation = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-12), 0, 0.8)
    return float((1 + correlation) / (1 - correlation))
