import gtsam
import numpy as np
import pytest

from fgnav.scenarios import aerial, aerial_large


@pytest.mark.parametrize(
    ("world", "frames", "length", "in_view"),
    [(aerial, 52, 3000, 200), (aerial_large, 245, 14_500, 400)],
)
def test_the_flights_have_the_papers_size(world, frames, length, in_view):
    flight = world(0)
    assert len(flight.frames) == frames
    assert np.linalg.norm(np.diff(flight.truth.positions, axis=0), axis=1).sum() == pytest.approx(
        length, rel=0.01
    )
    assert np.mean([len(frame.pixels) for frame in flight.frames]) == pytest.approx(
        in_view, rel=0.05
    )
    assert world is aerial or len(flight.landmarks) == pytest.approx(24_500, rel=0.03)


def test_pixels_are_gtsams_projections_with_the_stated_noise():
    flight, residuals = aerial(3), []
    for frame, pose in zip(flight.frames, flight.truth.poses, strict=True):
        camera = gtsam.PinholeCameraCal3_S2(gtsam.Pose3(pose), gtsam.Cal3_S2(500, 500, 0, 320, 240))
        residuals.extend(
            frame.pixels - [camera.project(p) for p in flight.landmarks[frame.track_ids]]
        )
    assert np.std(residuals) == pytest.approx(0.5, rel=0.02)


def test_the_seed_decides_all():
    pixels = [aerial(seed).frames[5].pixels for seed in (1, 1, 2)]
    assert np.array_equal(pixels[0], pixels[1])
    assert not np.array_equal(pixels[0], pixels[2])
