import math
import sys
from itertools import count

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import B, L, V, X
from hypothesis import given
from hypothesis import strategies as st

from fgnav.errors import FactorError, InputError, UnderconstrainedError
from fgnav.factors import ResidualFactor
from fgnav.solvers import Estimator
from fgnav.solvers._record import Changes
from fgnav.solvers._tree import Elimination

NOISE = gtsam.noiseModel.Diagonal.Sigmas([0.1, 0.1, 0.02])
STEP = gtsam.Pose2(1, 0, 0.3)


def extend(estimator, index, step=STEP, noise=NOISE):
    if index:
        factor = gtsam.BetweenFactorPose2(X(index - 1), X(index), step, noise)
        initial = estimator.estimate(X(index - 1)) * step
    else:
        initial = gtsam.Pose2()
        factor = gtsam.PriorFactorPose2(X(0), initial, noise)
    estimator.add_variable(X(index), initial)
    estimator.add_factor(factor)
    estimator.update()
    return factor


def loop(seed=0, **options):
    estimator, rng = Estimator(**options), np.random.default_rng(seed)
    factors = [extend(estimator, i, STEP.retract(rng.normal(0, NOISE.sigmas()))) for i in range(8)]
    estimator.add_factor(gtsam.BetweenFactorPose2(X(1), X(3), STEP * STEP, NOISE))
    estimator.add_factor(gtsam.BetweenFactorPose2(X(3), X(6), STEP * STEP * STEP, NOISE))
    estimator.update(iterations=5)
    return estimator, factors


def long_chain():
    """Long enough that GTSAM's Cholesky calls it indeterminate."""
    estimator, noise = Estimator(), gtsam.noiseModel.Unit.Create(3)
    factors = [extend(estimator, index, gtsam.Pose2(100, 0, 0), noise) for index in range(60)]
    assert estimator._tree.elimination == Elimination.OWN_ROOT
    return estimator, factors


def stiff_chain():
    estimator, factors = long_chain()
    estimator._apply(Changes(), 1, Elimination.QR)
    return estimator, factors


def test_a_long_chain_stays_with_cholesky_and_has_the_covariances_of_qr():
    ours, theirs = long_chain()[0], stiff_chain()[0]
    assert list(ours.export()[1].keys()) == [X(index) for index in range(60)]
    for keys in ([X(59)], [X(30)], [X(59), X(58), X(3)]):
        expected = theirs.joint_covariance(keys)
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        np.testing.assert_allclose(ours.joint_covariance(keys) / scale, expected / scale, atol=1e-4)


def test_a_long_chain_that_loses_its_prior_is_refused():
    estimator, factors = long_chain()
    estimator.remove_factor(factors[0])
    with pytest.raises(UnderconstrainedError, match="no prior anchors"):
        estimator.update()
    assert estimator.estimate(X(59)).x() == pytest.approx(5900)


@given(seed=st.integers(0, 10_000), batch=st.booleans())
def test_estimates_and_covariances_equal_plain_gtsam(seed, batch):
    estimator, _ = loop(seed, relinearize_threshold=1e-6)
    if batch:
        result = estimator.solve()
        assert result.converged
        assert result.cost <= result.initial_cost
    graph, values = estimator.export()
    best = gtsam.GaussNewtonOptimizer(graph, values).optimize()
    marginals = gtsam.Marginals(graph, best)
    assert estimator.estimate(X(7)).equals(best.atPose2(X(7)), 1e-4)
    np.testing.assert_allclose(
        estimator.covariance(X(4)), marginals.marginalCovariance(X(4)), atol=1e-4
    )
    joint = marginals.jointMarginalCovariance([X(2), X(7)])
    expected = np.block([[joint.at(a, b) for b in (X(7), X(2))] for a in (X(7), X(2))])
    np.testing.assert_allclose(estimator.joint_covariance([X(7), X(2)]), expected, atol=1e-4)


def raises(pose):
    raise KeyError("no such beacon")


def free_landmark(estimator):
    estimator.add_variable(L(0), [3.0, 4.0], name="the beacon")
    estimator.add_factor(gtsam.RangeFactor2D(X(7), L(0), 2.0, gtsam.noiseModel.Unit.Create(1)))


def floating_pair(estimator):
    estimator.add_variable(L(0), gtsam.Pose2())
    estimator.add_variable(L(1), STEP)
    estimator.add_factor(gtsam.BetweenFactorPose2(L(0), L(1), STEP, NOISE))


def parallel_rays(estimator):
    estimator.add_variable(L(0), [3.0, 4.0])
    for _ in range(2):
        estimator.add_factor(ResidualFactor(lambda point: point.sum(), [L(0)], 1.0, name="ray"))


FAILURES = [
    (
        lambda e: e.add_factor(ResidualFactor(raises, [X(2)], 1.0)),
        FactorError,
        r"raises\(x2\) raised KeyError",
    ),
    (lambda e: e.add_factor(ResidualFactor(lambda p: np.nan, [X(2)], 1.0)), FactorError, "NaN"),
    (
        lambda e: e.add_factor(gtsam.PriorFactorPose2(X(2), gtsam.Pose2(np.nan, 0, 0), NOISE)),
        FactorError,
        "NaN",
    ),
    (
        lambda e: e.add_factor(gtsam.PriorFactorRot3(X(2), gtsam.Rot3(), NOISE)),
        FactorError,
        "PriorFactorRot3",
    ),
    (
        lambda e: e.add_factor(gtsam.PriorFactorPose2(L(9), STEP, NOISE)),
        InputError,
        "l9, which was not added",
    ),
    (lambda e: e.add_variable(L(0), 1.0), UnderconstrainedError, "no factor touches it"),
    (
        free_landmark,
        UnderconstrainedError,
        r"the beacon \(l0\).*2 unknowns but only 1.*RangeFactor2D\(x7, l0\)",
    ),
    (floating_pair, UnderconstrainedError, "no prior anchors its group of 2"),
    (parallel_rays, UnderconstrainedError, r"one of its directions.*ray\(l0\)"),
]


@pytest.mark.parametrize("apply", [Estimator.update, Estimator.solve])
@pytest.mark.parametrize("build", [loop, stiff_chain])
@pytest.mark.parametrize(("spoil", "kind", "message"), FAILURES)
def test_a_failed_update_changes_nothing(apply, build, spoil, kind, message):
    estimator, _ = build()
    graph, before = estimator.export()
    covariance = estimator.covariance(X(7))
    estimator.add_factor(gtsam.PriorFactorPose2(X(5), gtsam.Pose2(4, 3, 1), NOISE))
    spoil(estimator)
    with pytest.raises(kind, match=message):
        apply(estimator)
    assert estimator.export()[0].size() == graph.size()
    assert estimator.export()[1].equals(before, 1e-6)
    np.testing.assert_allclose(estimator.covariance(X(7)), covariance, rtol=1e-6, atol=1e-6)
    extend(estimator, before.size())
    assert X(before.size()) in estimator


def test_ctrl_c_inside_a_factor_rolls_back_too():
    def interrupted(pose):
        raise KeyboardInterrupt

    estimator, _ = loop()
    before = estimator.export()[1]
    estimator.add_factor(ResidualFactor(interrupted, [X(1)], 1.0))
    with pytest.raises(KeyboardInterrupt):
        estimator.update()
    assert estimator.export()[1].equals(before, 1e-9)


def test_a_factor_that_starts_to_fail_for_good_is_named_and_given_up():
    sensor = {"x": 2.0}
    estimator, _ = loop()
    factor = ResidualFactor(lambda pose: pose.x() - sensor["x"], [X(2)], 1.0, name="sensor")
    estimator.add_factor(factor)
    estimator.update()
    sensor.clear()
    estimator.reset_variable(X(2), STEP)
    with pytest.raises(FactorError, match="sensor") as failure:
        estimator.update()
    assert isinstance(failure.value.__cause__, KeyError)
    assert not estimator.has_factor(factor)
    extend(estimator, 8)


@pytest.mark.parametrize("build", [loop, stiff_chain])
@pytest.mark.parametrize("link", [0, 7])
def test_a_removal_that_frees_variables_is_refused(build, link):
    estimator, factors = build()
    extend(estimator, len(factors))
    estimator.remove_factor(factors[link])
    with pytest.raises(UnderconstrainedError, match="no prior anchors"):
        estimator.update()
    assert estimator.has_factor(factors[link])


def test_a_stiff_chain_is_solved_exactly():
    estimator, _ = stiff_chain()
    assert estimator.covariance(X(59))[1, 1] == pytest.approx(
        60 + 1e4 * sum(k * k for k in range(60))
    )


def test_factors_and_variables_can_be_removed():
    estimator, _ = loop()
    before = estimator.estimate(X(6))
    pull = gtsam.PriorFactorPose2(X(6), before.retract([0.2, 0, 0]), NOISE)
    estimator.add_factor(pull)
    estimator.update()
    assert not estimator.estimate(X(6)).equals(before, 0.05)
    estimator.remove_factor(pull)
    estimator.remove_variable(X(7))
    estimator.update(iterations=3)
    assert estimator.estimate(X(6)).equals(before, 1e-3)
    assert X(7) not in estimator
    extend(estimator, 7)


def test_marginalizing_keeps_estimates_and_covariances():
    estimator, _ = loop(relinearize_threshold=1e-6)
    before, covariance = estimator.estimate(X(7)), estimator.joint_covariance([X(4), X(7)])
    estimator.marginalize([X(0), X(1), X(3)])
    assert estimator.export()[1].size() == 5
    assert estimator.estimate(X(7)).equals(before, 1e-5)
    np.testing.assert_allclose(estimator.joint_covariance([X(4), X(7)]), covariance, atol=1e-5)
    for index in range(8, 30):
        extend(estimator, index)
        estimator.marginalize([key for key in (X(2), X(index - 4)) if key in estimator])
    assert estimator.export()[0].size() <= 5


def test_any_type_of_variable_and_gtsams_imu_factor():
    estimator = Estimator(relinearize_threshold={"x": [0.01] * 3 + [0.5] * 3})
    params = gtsam.PreintegrationParams.MakeSharedU(9.81)
    for setter in (
        params.setAccelerometerCovariance,
        params.setGyroscopeCovariance,
        params.setIntegrationCovariance,
    ):
        setter(1e-6 * np.eye(3))
    imu, bias = gtsam.PreintegratedImuMeasurements(params), gtsam.imuBias.ConstantBias()
    for _ in range(100):
        imu.integrateMeasurement([2, 0, 9.81], np.zeros(3), 0.01)
    for key, value in {
        X(0): gtsam.Pose3(),
        X(1): gtsam.Pose3(),
        V(0): [0, 0, 0],
        V(1): [0, 0, 0],
        B(0): bias,
        5: 0,
        6: gtsam.Unit3(),
    }.items():
        estimator.add_variable(key, value)
    tight = gtsam.noiseModel.Isotropic.Sigma
    estimator.add_factor(gtsam.PriorFactorPose3(X(0), gtsam.Pose3(), tight(6, 0.01)))
    estimator.add_factor(gtsam.PriorFactorVector(V(0), np.zeros(3), tight(3, 0.01)))
    estimator.add_factor(gtsam.PriorFactorConstantBias(B(0), bias, tight(6, 0.01)))
    estimator.add_factor(gtsam.ImuFactor(X(0), V(0), X(1), V(1), B(0), imu))
    estimator.add_factor(ResidualFactor(lambda speed, v: speed - v[0], [5, V(1)], 0.1))
    estimator.add_factor(
        gtsam.PriorFactorUnit3(6, gtsam.Unit3(np.array([1, 0.1, 0])), tight(2, 0.1))
    )
    estimator.update(iterations=5)
    assert estimator.estimate(X(1)).x() == pytest.approx(1)
    assert estimator.estimate(5) == pytest.approx(2)
    np.testing.assert_allclose(estimator.estimate(6).point3(), [0.995, 0.0995, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda e, f: e.add_variable(X(0), STEP), "exists already"),
        (lambda e, f: e.add_variable(L(0), "north"), "cannot store a str"),
        (lambda e, f: e.add_variable(L(0), [np.inf]), "finite"),
        (lambda e, f: e.add_factor(f[0]), "count twice"),
        (lambda e, f: e.add_factor(print), "expected a GTSAM factor"),
        (lambda e, f: e.remove_factor(gtsam.PriorFactorPose2(0, STEP, NOISE)), "not in the graph"),
        (lambda e, f: e.reset_variable(X(0), gtsam.Pose3()), "another type"),
        (lambda e, f: e.estimate(L(3)), "l3 has no estimate"),
        (lambda e, f: e.joint_covariance([X(1), X(1)]), "no key twice"),
        (lambda e, f: Estimator(relinearize_threshold=-1), "zero or more"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse(*loop())


def ranges_that_do_not_meet():
    estimator, sigma = Estimator(), gtsam.noiseModel.Isotropic.Sigma
    estimator.add_variable(L(0), [2.0, -1.0])
    for index, y in enumerate((-3.0, 3.0)):
        anchor = gtsam.Pose2(0, y, 0)
        estimator.add_variable(X(index), anchor)
        estimator.add_factor(gtsam.PriorFactorPose2(X(index), anchor, sigma(3, 0.001)))
        estimator.add_factor(gtsam.RangeFactor2D(X(index), L(0), 2.8, sigma(1, 0.1)))
    return estimator


def test_the_estimate_stays_at_an_optimum_that_gauss_newton_would_leave():
    estimator = ranges_that_do_not_meet()
    result = estimator.solve()
    graph, values = estimator.export()
    assert (result.converged, graph.size()) == (True, 4)
    assert result.cost == pytest.approx(4, abs=1e-3) == graph.error(values)
    extend(estimator, 2)
    np.testing.assert_allclose(estimator.estimate(L(0)), 0, atol=0.01)
    estimator.add_factor(gtsam.PriorFactorPoint2(L(0), [1, 0], gtsam.noiseModel.Unit.Create(2)))
    estimator.update()
    assert estimator.covariance(L(0))[0, 0] == pytest.approx(1, abs=0.01)  # no damping is left


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_giving_up_is_not_converging(scale):
    estimator = Estimator()
    estimator.add_variable(0, 3.0)
    estimator.add_factor(ResidualFactor(lambda x: x, [0], 1 / scale, jacobians=lambda _: [-1]))
    result = estimator.solve()
    assert not result.converged
    assert result.cost == pytest.approx(4.5 * scale**2, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("log", [np.log, math.log])
@pytest.mark.parametrize("apply", [Estimator.update, Estimator.solve])
def test_a_step_out_of_a_factors_domain_blocks_nothing(log, apply):
    estimator = Estimator()
    estimator.add_variable(9, 1.0)
    estimator.add_factor(ResidualFactor(lambda x: log(x) + 4, [9], 1.0))
    with np.errstate(all="ignore"):
        estimator.update()
        estimator.add_variable(X(0), STEP)
        estimator.add_factor(gtsam.PriorFactorPose2(X(0), STEP, NOISE))
        apply(estimator)
    extend(estimator, 1)
    assert estimator.estimate(9) == pytest.approx(math.exp(-4), rel=1e-3)


def test_a_hard_constraint_is_not_blamed_for_a_free_landmark():
    estimator = Estimator()
    extend(estimator, 0, noise=gtsam.noiseModel.Constrained.All(3))
    for index in range(1, 8):
        extend(estimator, index)
    free_landmark(estimator)
    with pytest.raises(UnderconstrainedError, match="the beacon"):
        estimator.update()


def test_a_stiff_chain_refuses_a_weaker_link_in_place_of_a_whole_one():
    estimator, factors = stiff_chain()
    estimator.remove_factor(factors[30])
    estimator.add_factor(gtsam.RangeFactorPose2(X(29), X(30), 100, gtsam.noiseModel.Unit.Create(1)))
    with pytest.raises(UnderconstrainedError):
        estimator.update()


def test_an_interrupt_on_any_line_leaves_all_or_nothing():
    def interrupted_at(line):
        estimator, lines = Estimator(), count()
        extend(estimator, 0)
        factor = gtsam.BetweenFactorPose2(X(0), X(1), STEP, NOISE)
        estimator.add_variable(X(1), STEP)
        estimator.add_factor(factor)

        def trace(frame, event, _):
            if event == "line" and "solvers" in frame.f_code.co_filename and next(lines) == line:
                raise KeyboardInterrupt
            return trace

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            estimator.update()
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(before)
        parts = X(1) in estimator, estimator.has_factor(factor), estimator.export()[1].exists(X(1))
        return sum(parts)

    assert {interrupted_at(line) for line in range(200)} == {0, 3}


def test_python_factors_are_handed_values_that_are_not_copies():
    estimator, handed = Estimator(), []

    def residual(_factor, values, jacobians):
        handed.append(values)
        if jacobians is not None:
            jacobians[0] = np.eye(3)
        return np.zeros(3)

    extend(estimator, 0)
    for _ in range(3):
        estimator.add_factor(gtsam.CustomFactor(NOISE, [X(0)], residual))
    estimator.update()
    assert len(handed) >= 3
    assert len(set(map(id, handed))) == 1


@pytest.mark.parametrize("chain", [long_chain, stiff_chain])
def test_a_reset_and_a_new_threshold_keep_the_bayes_tree(chain):
    estimator, _ = chain()
    tree, before = estimator._tree, estimator.estimate(X(58))
    estimator.relinearize_threshold = 1e-4
    estimator.reset_variable(X(58), before.retract(np.array([3.0, -2.0, 0.3])))
    estimator.update()
    assert tree.linearization_point.atPose2(X(58)).theta() == pytest.approx(0.3)
    estimator.update(iterations=8)
    assert estimator._tree is tree
    assert estimator.estimate(X(58)).equals(before, 1e-3)


def test_qr_gives_way_to_cholesky_in_the_same_tree():
    (estimator, _), (plain, _) = stiff_chain(), long_chain()
    tree, noise = estimator._tree, gtsam.noiseModel.Unit.Create(3)
    for index in range(60, 75):
        for each in (estimator, plain):
            extend(each, index, gtsam.Pose2(100, 0, 0), noise)
    assert (estimator._tree, tree.elimination) == (tree, Elimination.OWN_ROOT)
    assert estimator.covariance(X(74)) == pytest.approx(plain.covariance(X(74)), rel=1e-4, abs=1e-3)
