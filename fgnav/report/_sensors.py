"""A report's sections on each sensor's residuals, and on what was estimated of the sensors."""

from collections.abc import Mapping

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.report._chart import Chart, add_charts
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report, stretch_of
from fgnav.solvers.internal import Navigation

_AXIS_COLOURS = {"x": ESTIMATE, "y": SECOND, "z": "#2e7d32"}
_UNITS = {"time_offset": "s", **dict.fromkeys(("roll", "pitch", "yaw"), "rad")}
_UNITS |= dict.fromkeys(("axle", "lever_x", "lever_y", "lever_z"), "m")


def add_residuals(report: Report, navigation: Navigation, residuals: Mapping[str, Floats]) -> None:
    """`residuals` has rows of a time and a residual in sigmas, for each source but the camera."""
    times, charts = navigation.online.times, dict[str, Chart]()
    noise = np.array([estimate.pixel_noise for estimate in navigation.estimates])
    if noise.any():
        charts["camera"] = Chart("time (s)", "camera (pixels)", from_zero=True)
        charts["camera"].plot((times - times[0], noise), ESTIMATE)
    for source, rows in residuals.items():
        chart = charts[source] = Chart("time (s)", f"{source} (sigmas)", from_zero=True)
        chart.plot((rows[:, 0] - times[0], rows[:, 1]), ESTIMATE, style="dots", width=3)
        chart.plot(([0, times[-1] - times[0]], [1, 1]), TRUTH, style="dashed")
    for reason in navigation.verdict.reasons:
        if reason.source in charts and (stretch := stretch_of(reason, times)):
            charts[reason.source].shade(stretch[0] - times[0], stretch[1] - times[0], WARNING)
    texts = ["The camera's is the noise that its recent tracks show."] if noise.any() else []
    if residuals:
        texts.append(
            "Residuals in sigmas are RMS over a measurement's axes: of its innovation for a fix or "
            "a sighting, and against the estimate for a motion sensor. They should be about 1 or "
            "less. Measurements that were set aside are not shown."
        )
    if charts:
        columns = min(len(charts), 2)
        add_charts(
            report, "Residuals", " ".join(texts), [*charts.values()], columns=columns, height=220
        )


def add_biases(
    report: Report, imu_biases: Floats | None, calibration: Mapping[str, tuple[float, float]]
) -> None:
    """Both are as in `Fused`."""
    if imu_biases is not None:
        start = imu_biases[0, 0] if report._times is None else report._times[0]
        times, charts = imu_biases[:, 0] - start, []
        for name, first in (("accelerometer (m/s²)", 1), ("gyro (rad/s)", 4)):
            charts.append(Chart("time (s)", name))
            for column, (axis, colour) in enumerate(_AXIS_COLOURS.items(), first):
                charts[-1].plot((times, imu_biases[:, column]), colour, label=axis)
        text = "As known at each time, on the IMU's own axes. They should settle."
        add_charts(report, "The IMU's biases", text, charts, columns=2, height=240)
    if calibration:
        report.section("Estimated sensor parameters")
        rows = (
            (name, f"{value:.4f}", f"{sigma:.2g}", _UNITS.get(name.rpartition(".")[2], ""))
            for name, (value, sigma) in calibration.items()
        )
        report.table(rows, header=("parameter", "value", "sigma", "unit"))
