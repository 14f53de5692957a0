"""The accelerometer's noise, measured from its samples."""

import numpy as np
import pytest

from fgnav.motion import ImuModel
from fgnav.motion.internal import follow_vibration


def density_at(time, noise, rate=200):
    """The body sways by 2 m/s^2; from 6 s on the IMU is shaken."""
    times, model = np.arange(0, 8, 1 / rate), ImuModel()
    white = np.random.default_rng(0).normal(size=(len(times), 3)) * rate**0.5
    forces = 2 * np.sin(3 * times)[:, None] + np.where(times < 6, noise, 1.0)[:, None] * white
    follow_vibration(model)
    model.add(times, 0 * forces, forces)
    for each in np.arange(0.1, time, 0.1):
        model._samples.measure_noise(each)
    return model._samples.params.getAccelerometerCovariance()[0, 0] ** 0.5


@pytest.mark.parametrize("rate", [30, 50, 100, 200, 1000])
@pytest.mark.parametrize(("noise", "expected"), [(0.001, 0.015), (0.022, 0.022), (0.1, 0.03)])
def test_the_density_is_measured_between_half_the_default_and_all_of_it(noise, expected, rate):
    assert density_at(5.9, noise, rate) == pytest.approx(expected, rel=0.2)  # chance gives about 5%


def test_it_follows_the_road():
    assert density_at(7.9, 0.001) == pytest.approx(0.03)
