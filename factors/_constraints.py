"""The two- and three-view constraints of light bundle adjustment in Sampson form, compiled.

With world rays q and camera centres c of views k, l, m (Chojnacki and Indelman, eq. 22 and 24):

    g2 = q_k . ((c_l - c_k) x q_l)
    g3 = (q_l x q_k) . (q_m x (c_m - c_l)) - (q_k x (c_l - c_k)) . (q_m x q_l)

The residual is g / sigma(g), and the Jacobian differentiates sigma too: holding it constant,
as the paper does, biases the estimate.
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.factors._noise import Noise
from fgnav.factors._points import Tracks, longest, robust_weight
from fgnav.factors._rig import Rig, camera_poses

_Vector = tuple[float, float, float]
SCRATCH = (5, 3, 3)


@kernel
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _row(array: Floats, index: int) -> _Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel
def _baseline(poses: Floats, start: int, end: int) -> _Vector:
    a, b = poses[start], poses[end]
    return b[0, 3] - a[0, 3], b[1, 3] - a[1, 3], b[2, 3] - a[2, 3]


@kernel
def _gradients(poses: Floats, views: Ints, q: Floats, by_ray: Floats, by_centre: Floats) -> None:
    """The gradients of g2 or g3 with respect to each view's ray and centre."""
    k, l, kl = _row(q, 0), _row(q, 1), _baseline(poses, views[0], views[1])  # noqa: E741
    if len(views) == 2:
        dk, dl, dkl = _cross(kl, l), _cross(k, kl), _cross(l, k)
        for i in range(3):
            by_ray[0, i], by_ray[1, i] = dk[i], dl[i]
            by_centre[0, i], by_centre[1, i] = -dkl[i], dkl[i]
        return
    m, lm = _row(q, 2), _baseline(poses, views[1], views[2])
    a, b, c, d = _cross(l, k), _cross(m, lm), _cross(k, kl), _cross(m, l)  # g3 = a.b - c.d
    dkl, dlm = _cross(k, d), _cross(a, m)
    for i in range(3):
        by_ray[0, i] = _cross(b, l)[i] - _cross(kl, d)[i]
        by_ray[1, i] = _cross(k, b)[i] - _cross(c, m)[i]
        by_ray[2, i] = _cross(lm, a)[i] - _cross(l, c)[i]
        by_centre[0, i], by_centre[1, i], by_centre[2, i] = -dkl[i], dkl[i] - dlm[i], dlm[i]


@kernel
def _add_pose_gradient(
    poses: Floats,
    views: Ints,
    q: Floats,
    by_ray: Floats,
    by_centre: Floats,
    scale: float,
    row: Floats,
) -> None:
    """Add `scale` times g's derivative by each pose (R, c): R' (q x dg/dq), then R' dg/dc."""
    for v in range(len(views)):
        pose, by_rotation = poses[views[v]], _cross(_row(q, v), _row(by_ray, v))
        for i in range(3):
            for j in range(3):
                row[6 * v + i] += scale * pose[j, i] * by_rotation[j]
                row[6 * v + 3 + i] += scale * pose[j, i] * by_centre[v, j]


@kernel
def sampson_row(
    poses: Floats, views: Ints, rays: Floats, weights: Floats, scratch: Floats, row: Floats
) -> float:
    """The residual of two or three views, each with its ray and its weights.

    `row` gets its derivative, six numbers a view. With R_a a view's image axis and w_a its weight:

        sigma^2 = sum over views and axes of (R_a . dg/dq / w_a)^2
        p = sum over axes of R_a (R_a . dg/dq) / w_a^2, for each view
        r = g / sigma        dr = dg / sigma - g sigma d(sigma) / sigma^3
    """
    q, by_ray, by_centre, p = scratch[0], scratch[1], scratch[2], scratch[3]
    for v in range(len(views)):
        pose = poses[views[v]]
        for i in range(3):
            q[v, i] = pose[i, 0] * rays[v, 0] + pose[i, 1] * rays[v, 1] + pose[i, 2]
    _gradients(poses, views, q, by_ray, by_centre)
    value, variance = q[0, 0] * by_ray[0, 0] + q[0, 1] * by_ray[0, 1] + q[0, 2] * by_ray[0, 2], 0.0
    p[:] = 0.0
    for v in range(len(views)):
        pose = poses[views[v]]
        for axis in range(2):
            slope = 0.0
            for i in range(3):
                slope += pose[i, axis] * by_ray[v, i] / weights[v, axis]
            variance += slope**2
            for i in range(3):
                p[v, i] += pose[i, axis] * slope / weights[v, axis]
    row[:] = 0.0
    if not variance > 1e-200:
        return 0.0  # the views coincide, and any rays satisfy the constraint
    sigma = np.sqrt(variance)
    _add_pose_gradient(poses, views, q, by_ray, by_centre, 1 / sigma, row)
    # g is linear in each ray, so sigma * d(sigma) is the sum of dg with one ray put to `p`.
    swapped = scratch[4]
    for v in range(len(views)):
        for u in range(len(views)):
            for i in range(3):
                swapped[u, i] = p[u, i] if u == v else q[u, i]
        _gradients(poses, views, swapped, by_ray, by_centre)
        _add_pose_gradient(poses, views, swapped, by_ray, by_centre, -value / sigma**3, row)
    return float(value / sigma)


@kernel
def sampson_rows(poses: Floats, rays: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Residuals (n,) and Jacobian (n, 6 views) of n matches (n, views, 2) among the same views."""
    residuals, jacobian = np.empty(len(rays)), np.empty((len(rays), 6 * len(poses)))
    views, scratch = np.arange(len(poses)), np.empty(SCRATCH)
    by_view = np.empty((len(poses), 2))
    by_view[:, 0], by_view[:, 1] = weights[0], weights[1]
    for i in range(len(rays)):
        residuals[i] = sampson_row(poses, views, rays[i], by_view, scratch, jacobian[i])
    return residuals, jacobian


@kernel
def _has_parallax(poses: Floats, views: Ints, shortest: float) -> bool:
    """Whether each baseline between successive views is longer than `shortest`."""
    for v in range(1, len(views)):
        x, y, z = _baseline(poses, views[v - 1], views[v])
        if x * x + y * y + z * z <= shortest**2:
            return False
    return True


def independent_normal_equations(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, noise: Noise
) -> tuple[Floats, Floats, float]:
    """As `joint_normal_equations`, but with the paper's constraints taken as independent.

    Each new pixel gives a two-view constraint with its track's middle one, and a three-view
    constraint with the earliest and the middle one. The noise is as stated, and there is no depth.
    """
    cameras = len(rig.mounts)
    by_camera = tracks._replace(views=cameras * tracks.views + tracks.sensors)
    hessian, gradient, cost = _independent(
        camera_poses(poses, rig), by_camera, rig.weights, typical, noise.spread
    )
    if cameras == 1:
        return hessian, gradient, cost
    steps = np.kron(np.eye(len(poses)), np.vstack(list(rig.adjoints)))
    return steps.T @ hessian @ steps, steps.T @ gradient, cost


@kernel
def _independent(
    poses: Floats, tracks: Tracks, by_sensor: Floats, typical: float, spread: float
) -> tuple[Floats, Floats, float]:
    """H = sum w J' J and g = sum w J' r over all constraints, with each track's robust weight w."""
    size, most = 6 * len(poses), 2 * longest(tracks.offsets)
    hessian, gradient, cost = np.zeros((size, size)), np.zeros(size), 0.0
    rows, residuals = np.empty((most, 18)), np.empty(most)
    views, widths = np.empty((most, 3), np.int64), np.empty(most, np.int64)
    rays, weights, scratch = np.empty((3, 2)), np.empty((3, 2)), np.empty(SCRATCH)
    # A baseline that moves the scene by less than the noise has no direction to speak of.
    shortest = 2 / (by_sensor[0, 0] * typical) if typical > 0 else 0.0
    for t in range(len(tracks.given)):
        first, count, chi_square = tracks.offsets[t], 0, 0.0
        for new in range(first + max(tracks.given[t], 1), tracks.offsets[t + 1]):
            chosen = (first, (first + new) // 2, new)
            for width in range(2, 4 if chosen[1] > first else 3):
                for v in range(width):
                    source = chosen[3 - width + v]
                    views[count, v] = tracks.views[source]
                    for axis in range(2):
                        rays[v, axis] = tracks.rays[source, axis]
                        weights[v, axis] = by_sensor[tracks.sensors[source], axis]
                joined = views[count, :width]
                if _has_parallax(poses, joined, shortest):
                    residual = sampson_row(poses, joined, rays, weights, scratch, rows[count])
                    residuals[count], widths[count] = residual, width
                    chi_square += residual**2
                    count += 1
        weight, track_cost = robust_weight(chi_square, max(count, 1), spread)
        cost += track_cost
        for r in range(count):
            for i in range(6 * widths[r]):
                at, scaled = 6 * views[r, i // 6] + i % 6, weight * rows[r, i]
                gradient[at] += scaled * residuals[r]
                for v in range(widths[r]):
                    for j in range(6):
                        hessian[at, 6 * views[r, v] + j] += scaled * rows[r, 6 * v + j]
    return hessian, gradient, cost
