import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from worlds import path

from fgnav import io
from fgnav.errors import InputError
from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Trajectory


@given(seed=st.integers(0, 10_000), scale=st.floats(0.01, 100))
def test_alignment_undoes_any_similarity(seed, scale):
    rng = np.random.default_rng(seed)
    truth = path(rng.normal(0, 0.5, (10, 6)))
    poses = gtsam.Pose3.Expmap(rng.normal(0, 2, 6)).matrix() @ truth.poses
    assert compare(Trajectory(truth.times, poses), truth, alignment="rigid").ate < 1e-9
    poses[:, :3, 3] /= scale
    result = compare(Trajectory(truth.times, poses), truth)
    assert max(result.ate, result.rpe_position, result.rpe_rotation) < 1e-9
    assert result.scale == pytest.approx(scale)


def test_errors_are_in_the_coordinates_of_gtsams_covariances():
    pose, step = gtsam.Pose3.Expmap(np.ones(6)), 1e-4 * np.arange(6)
    errors = pose_errors(*(Trajectory([0], [p.matrix()]) for p in (pose, pose.retract(step))))
    np.testing.assert_allclose(errors[0], step, atol=1e-6)
    assert nees([[2, 3]], [np.diag([4, 9])]) == pytest.approx([2])


@pytest.mark.parametrize("gap", [1, 2, 30])
def test_the_ate_is_evos_on_truth_with_gaps(tmp_path, gap):
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    rng = np.random.default_rng(gap)
    steps = rng.normal(0, 0.3, (99, 6))
    estimate, truth = path(steps + rng.normal(0, 0.01, steps.shape)), path(steps)
    kept = np.delete(np.arange(100), np.r_[20 : 20 + gap, 60 : 60 + gap])
    io.write_trajectory(tmp_path / "estimate", estimate)
    io.write_trajectory(tmp_path / "truth", Trajectory(truth.times[kept], truth.poses[kept]))
    files = [tmp_path / "truth", tmp_path / "estimate"]
    pair = sync.associate_trajectories(*map(read_tum_trajectory_file, files))
    pair[1].align(pair[0])
    theirs = metrics.APE(metrics.PoseRelation.translation_part)
    theirs.process_data(pair)
    ours = compare(*map(io.read_trajectory, files[::-1]), alignment="rigid")
    assert ours.ate == pytest.approx(theirs.get_statistic(metrics.StatisticsType.rmse))


def test_a_dropout_is_not_interpolated_but_a_slower_rate_is():
    times = np.r_[np.arange(0, 4, 0.1), np.arange(6, 8, 0.1), np.arange(8, 20)]
    trajectory = Trajectory(times, np.tile(np.eye(4), (len(times), 1, 1)))
    assert trajectory.covers([3.85, 5, 5.999, 14.5, 20]).tolist() == [1, 0, 1, 1, 0]
    with pytest.raises(InputError, match=r"5\.000 lies in a dropout"):
        trajectory.at([5])
    assert len(trajectory.at([5], max_gap=3)) == 1
