"""A user's own scenario: estimating the mean of Gaussian samples."""

import os
import time
from pathlib import Path

import numpy as np

from fgnav.montecarlo import Metric, Scenario


def world(seed, *, sigma=1.0, steps=20, marker=""):
    return seed, np.random.default_rng(seed).normal(0, sigma, steps), sigma, marker


def mean(sample):
    _, values, sigma, _ = sample
    counts = np.arange(1, len(values) + 1)
    errors = np.cumsum(values) / counts
    return {
        "rmse": Metric(np.abs(errors), average="rms"),
        "nees": Metric(errors**2 * counts / sigma**2, freedom=1),
        "threads": int(os.environ.get("OPENBLAS_NUM_THREADS", "0")),
    }


def latest(sample):
    return {"rmse": Metric(np.abs(sample[1]), average="rms")}


def fragile(sample):
    return {"rmse": 1 / (sample[0] - 2)}


def dying(sample):
    """Ends its process on seed 1: once if there is a marker file to remember it by, else always."""
    seed, _, _, marker = sample
    if seed == 1 and not (marker and Path(marker).exists()):
        if marker:
            Path(marker).touch()
        os._exit(1)
    return latest(sample)


def slow(sample):
    time.sleep(0.1)
    return latest(sample)


METHODS = {method.__name__: method for method in (mean, latest, fragile, dying, slow)}
TOY = Scenario(world, METHODS, default_methods=("mean", "latest"))
