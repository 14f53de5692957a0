"""The state between two poses."""

import gtsam
import numpy as np
import pytest

from fgnav.fusion._prediction import History, Inertial, Prediction


class Counting:
    def __init__(self, summary):
        self.summary, self.count = summary, 0

    def __getattr__(self, name):
        self.count += name == "integrateMeasurement"
        return getattr(self.summary, name)


@pytest.mark.parametrize("offset", [0.0, 0.0012, -0.0012])
def test_each_sample_is_integrated_once_whatever_the_time_offset(offset):
    parameters, history = gtsam.PreintegrationCombinedParams.MakeSharedU(9.81), History()
    summary = Counting(gtsam.PreintegratedCombinedMeasurements(parameters))
    steady = Prediction(0.0, gtsam.Pose3(), np.eye(6), np.zeros(6))
    moving = Inertial(
        steady, np.array([2.0, 0, 0]), np.eye(15), history, summary, gtsam.Rot3(), offset
    )
    for time in np.arange(201) / 200:
        history.add(time, np.array([0, 0, 0, 1, 0, 9.81]))
        assert moving.at(time).pose.x() == pytest.approx(2 * time + time**2 / 2, abs=1e-4)
    assert summary.count < 210
    assert moving.at(1.5).pose.x() == pytest.approx(3 + 1.5**2 / 2, abs=1e-4)
