"""The paper's interpolator: three layers of sigmoids, with Gaussian-coded outputs."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from fgnav.appearance._energy import Singles
from fgnav.core.arrays import Floats, Ints

_HIDDEN = 16  # units
_UPDATES = 1000  # steps of conjugate gradients
_DECAY = 1e-4  # of the weights, against overfitting
# The values that a coordinate's output units stand for, where the trained range is 0 to 1. They
# reach past both ends, or a Gaussian cut off there would pull the estimate inwards.
_VALUES = np.linspace(-0.75, 1.75, 11)
_WIDTH = 0.3  # the sigma of the Gaussian that codes a value
_PEAK = 0.9  # its height; a sigmoid reaches 1 only with infinite weights
_GAUSSIAN_TOLERANCE = 0.15  # outputs that differ from their Gaussian by more are refused


@dataclass(frozen=True)
class Network:
    """`hidden` and `output` are the layers' weights, with the biases as the last row."""

    hidden: Floats
    output: Floats
    low: Floats
    span: Floats

    def __call__(self, descriptor: Singles) -> tuple[Floats, bool]:
        """The position, and whether the outputs have the shape of a Gaussian about it."""
        hidden = _sigmoid(descriptor @ self.hidden[:-1] + self.hidden[-1])
        outputs = _sigmoid(hidden @ self.output[:-1] + self.output[-1]).reshape(-1, len(_VALUES))
        share = outputs @ _VALUES / np.maximum(outputs.sum(axis=1), 1e-12)
        ideal = _code(share)
        misfit = np.linalg.norm(outputs - ideal, axis=1) / np.linalg.norm(ideal, axis=1)
        return self.low + share * self.span, bool(misfit.max() < _GAUSSIAN_TOLERANCE)


@dataclass(frozen=True)
class NetworkTrainer:
    """Trains by conjugate gradients, from weights that `rng` draws."""

    rng: np.random.Generator

    def __call__(self, descriptors: Singles, answers: Floats, _spots: Ints) -> Network:
        low, span = answers.min(axis=0), np.ptp(answers, axis=0)
        span = np.maximum(span, 1e-9)
        # Conjugate gradients stall on strongly correlated inputs. The cure is linear, so it
        # ends up in the first layer's weights.
        mean, sigma = descriptors.mean(axis=0, dtype=float), descriptors.std(axis=0) + 1e-6
        standard = (descriptors - mean) / sigma
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        whiten = axes / np.sqrt(variances + 1) / sigma[:, None]
        inputs = _with_bias((descriptors - mean) @ whiten).astype(np.float32)
        targets = _code((answers - low) / span).reshape(len(inputs), -1).astype(np.float32)
        size = inputs.shape[1] * _HIDDEN + (_HIDDEN + 1) * targets.shape[1]
        weights = minimize(
            cost,
            self.rng.normal(0, 0.02, size),
            args=(inputs, targets),
            jac=True,
            method="CG",
            options={"maxiter": _UPDATES, "gtol": 0},
        ).x
        hidden, output = _layers(weights, inputs.shape[1])
        first = whiten @ hidden[:-1]
        return Network(np.vstack([first, hidden[-1] - mean @ first]), output, low, span)


def cost(weights: Floats, inputs: Floats, targets: Floats) -> tuple[float, Floats]:
    """The outputs' mean cross-entropy with weight decay, and its gradient by backpropagation.

    h = sigmoid(x W1), z = h W2, cost = mean of sum(log(1 + e^z) - t z) + decay |W|^2 / 2
    d cost / d z = sigmoid(z) - t
    """
    first, second = _layers(weights.astype(inputs.dtype), inputs.shape[1])
    hidden = _with_bias(_sigmoid(inputs @ first))
    logits = hidden @ second
    entropy = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits))) - targets * logits
    miss = (_sigmoid(logits) - targets) / len(inputs)
    back = (miss @ second.T * hidden * (1 - hidden))[:, :-1]
    gradient = np.concatenate([(inputs.T @ back).ravel(), (hidden.T @ miss).ravel()])
    decay = _DECAY * weights
    decay[first.size :] *= 0.01  # the outputs need large weights
    return float(entropy.sum(dtype=float) / len(inputs) + decay @ weights / 2), gradient + decay


def _layers(weights: Floats, inputs: int) -> tuple[Floats, Floats]:
    first, second = np.split(weights, [inputs * _HIDDEN])
    return first.reshape(inputs, _HIDDEN), second.reshape(_HIDDEN + 1, -1)


def _code(shares: Floats) -> Floats:
    return np.asarray(_PEAK * np.exp(-0.5 * ((shares[..., None] - _VALUES) / _WIDTH) ** 2))


def _with_bias(rows: Floats) -> Floats:
    return np.hstack([rows, np.ones((len(rows), 1), rows.dtype)])


def _sigmoid(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)
