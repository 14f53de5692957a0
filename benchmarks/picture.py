"""Draws the picture in docs/vision.md, from simulated data only: python benchmarks/picture.py"""

from pathlib import Path

import gtsam
from matplotlib.figure import Figure

from fgnav.scenarios import aerial_large
from fgnav.vision import VisualNavigator, navigate

flight = aerial_large(0)
figure = Figure(figsize=(8, 3.4), dpi=100, layout="constrained")
above, timing = figure.subplots(1, 2, width_ratios=(1, 1.4))
for method, name in (("smart", "GTSAM smart factors"), ("lba", "fgnav")):
    start = gtsam.Pose3(flight.truth.poses[0])
    navigator = VisualNavigator(flight.camera, method=method, pixel_sigma=0.5, start=start)
    result = navigate(navigator, flight.frames)
    timing.plot(result.frame_seconds.cumsum(), label=name, color="C0" if method == "lba" else "0.5")
x, y, z = navigator.triangulate().points.T
above.scatter(x, y, c=z, s=1, cmap="summer", linewidths=0)
above.plot(*result.smoothed.positions[:, :2].T, linewidth=1.2)
above.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title="14.5 km, estimated")
timing.set(xlabel="frame", ylabel="seconds so far", title="The same accuracy")
timing.legend(frameon=False)
figure.savefig(Path(__file__).parents[1] / "docs" / "flight.png")
