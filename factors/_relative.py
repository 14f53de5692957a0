"""A quadratic model of many image residuals, in coordinates that no similarity changes.

Views are expressed in the frame of view 0, with their spread scaled to that of a reference. So
the model survives any rigid motion or rescaling of the views, as a loop closure brings, and it
can never claim to know the scale.
"""

import numpy as np

from fgnav.core.arrays import Floats, inlined, kernel


@kernel
def relative_poses(poses: Floats) -> Floats:
    """`poses[0]^-1 poses[i]` as (m, 3, 4)."""
    relative = np.zeros((len(poses), 3, 4))
    for view in range(len(poses)):
        for i in range(3):
            for k in range(3):
                for j in range(4):
                    relative[view, i, j] += poses[0, k, i] * poses[view, k, j]
                relative[view, i, 3] -= poses[0, k, i] * poses[0, k, 3]
    return relative


@inlined
def extent(relative: Floats) -> float:
    """The root mean square distance of the other views from view 0."""
    total = 0.0
    for view in range(1, len(relative)):
        for i in range(3):
            total += relative[view, i, 3] ** 2
    return float(np.sqrt(total / (len(relative) - 1)))


@kernel
def square_root(hessian: Floats, gradient: Floats, cost: float) -> Floats:
    """Upper triangular [U d] with |U x + d|^2 = x'Hx + 2 g'x + cost, with view 0 held fixed."""
    size = len(gradient) - 6
    root = np.zeros((size + 1, size + 1))
    largest = np.zeros(2)
    for i in range(size):
        largest[i // 3 % 2] = max(largest[i // 3 % 2], hessian[6 + i, 6 + i])
    for i in range(size):
        for j in range(i, size):
            root[i, j] = hessian[6 + i, 6 + j]
        root[i, size] = gradient[6 + i]
        # Scale, at least, is always free; this keeps round-off from making it a negative pivot.
        root[i, i] += 1e-10 * largest[i // 3 % 2]
    root[size, size] = cost
    end = np.uint64(size + 1)
    for i in range(size + 1):
        pivot = root[i]
        scale = 1 / np.sqrt(pivot[i]) if pivot[i] > 0 else 0.0
        for j in range(i, size + 1):
            pivot[j] *= scale
        for k in range(i + 1, size + 1):
            row, share = root[k], pivot[k]
            for j in range(np.uint64(k), end):
                row[j] -= share * pivot[j]
    return root


def without_scale(upper: Floats, gradient: Floats, relative: Floats) -> tuple[Floats, Floats]:
    """P H P and P g, where P = I - s s' takes out the unit step s that scales about view 0."""
    step = np.zeros((len(relative), 6))
    step[:, 3:] = np.einsum("vki,vk->vi", relative[:, :, :3], relative[:, :, 3])
    s, upper = step.ravel() / np.linalg.norm(step), np.triu(upper)
    pull = upper @ s + s @ upper - upper.diagonal() * s
    pull -= 0.5 * (s @ pull) * s
    return upper - np.outer(s, pull) - np.outer(pull, s), gradient - (s @ gradient) * s


@kernel
def best_step(hessian: Floats, pulls: Floats) -> Floats:
    """-H^-1 `pulls` (n, k), by Gauss-Jordan. For this size BLAS would wake its threads, which
    then spin for longer than a frame takes."""
    size, system = len(hessian), np.hstack((hessian, -pulls))
    for i in range(size):
        pivot = system[i, i:] / system[i, i]
        for k in range(size):
            row, share = system[k, i:], system[k, i]
            for j in range(len(row)):
                row[j] = pivot[j] if k == i else row[j] - share * pivot[j]
    return system[:, size:].copy()


def least_cost(hessian: Floats, gradient: Floats, cost: float) -> float:
    """What is left of the cost after the best step."""
    return float(square_root(hessian, gradient, cost)[-1, -1] ** 2)


@inlined
def _log(rotation: Floats, vector: Floats, derivative: Floats) -> None:
    """The rotation vector, and its derivative for a step on the right."""
    r = rotation
    x, y, z = (r[2, 1] - r[1, 2]) / 2, (r[0, 2] - r[2, 0]) / 2, (r[1, 0] - r[0, 1]) / 2
    sine, cosine = np.sqrt(x * x + y * y + z * z), (r[0, 0] + r[1, 1] + r[2, 2] - 1) / 2
    angle = np.arctan2(sine, cosine)
    gain = angle / sine if sine > 1e-9 else 1.0
    x, y, z = gain * x, gain * y, gain * z
    vector[0], vector[1], vector[2] = x, y, z
    curve = (1 - angle / (2 * np.tan(angle / 2))) / angle**2 if angle > 1e-3 else 1 / 12
    for i in range(3):
        for j in range(3):
            derivative[i, j] = curve * vector[i] * vector[j]
        derivative[i, i] += 1 - curve * angle**2
    derivative[0, 1] -= z / 2
    derivative[1, 0] += z / 2
    derivative[0, 2] += y / 2
    derivative[2, 0] -= y / 2
    derivative[1, 2] -= x / 2
    derivative[2, 1] += x / 2


@kernel
def evaluate(
    poses: Floats, reference: Floats, root: Floats, scale_free: bool, with_jacobian: bool
) -> tuple[Floats, Floats, Floats]:
    """The offsets from the reference (m - 1, 6), the residual, and its Jacobian transposed.

    The Jacobian is (m, 6, rows), which is the memory order of GTSAM's matrices.
    """
    views, rows = len(poses), len(root)
    relative = relative_poses(poses)
    now = extent(relative)
    zoom = extent(reference) / now if scale_free and now > 0 else 1.0
    offsets, turns = np.zeros((views - 1, 6)), np.zeros((views, 3, 3))
    log_derivatives = np.empty((views, 3, 3))
    for v in range(1, views):
        for i in range(3):
            for k in range(3):
                for j in range(3):
                    turns[v, i, j] += reference[v, k, i] * relative[v, k, j]
                moved = zoom * relative[v, k, 3] - reference[v, k, 3]
                offsets[v - 1, 3 + i] += reference[v, k, i] * moved
        _log(turns[v], offsets[v - 1], log_derivatives[v])
    flat, residual = offsets.ravel(), np.empty(rows)
    for r in range(rows):
        total = root[r, rows - 1]
        for j in range(r, rows - 1):
            total += root[r, j] * flat[j]
        residual[r] = total
    jacobian = np.zeros((views if with_jacobian else 0, 6, rows))
    if with_jacobian:
        _chain_rule(
            relative,
            reference,
            root,
            log_derivatives,
            zoom,
            scale_free,
            jacobian,
            np.zeros((views, 3)),
        )
    return offsets, residual, jacobian


@inlined
def _chain_rule(
    relative: Floats,
    reference: Floats,
    root: Floats,
    log_derivatives: Floats,
    zoom: float,
    scale_free: bool,
    jacobian: Floats,
    scratch: Floats,
) -> None:
    """Fills `jacobian` (views, 6, rows) with the root times the offsets' derivatives by the views.

    A view (R, t) with the reference (R0, t0) has the offset (Log(R0' R), R0' (zoom t - t0)). If
    `scale_free`, zoom follows the spread: d(zoom t) = zoom (dt - t sum(t . dt) / sum(|t|^2)).
    View 0 moves all others the opposite way.
    """
    views, rows = len(relative), len(root)
    squared_spread = (views - 1) * extent(relative) ** 2
    by_centre, by_turn = scratch, scratch[0]
    for r in range(rows - 1):
        row, outward = root[r], 0.0
        for v in range(1, views):
            for k in range(3):
                total = 0.0
                for i in range(3):
                    total += row[6 * v - 3 + i] * reference[v, k, i]
                by_centre[v, k] = zoom * total
                outward += by_centre[v, k] * relative[v, k, 3]
        outward = outward / squared_spread if scale_free and squared_spread > 0 else 0.0
        for v in range(1, views):
            pose = relative[v]
            for j in range(3):
                by_centre[v, j] -= outward * pose[j, 3]
                total = 0.0
                for i in range(3):
                    total += row[6 * v - 6 + i] * log_derivatives[v, i, j]
                by_turn[j] = jacobian[v, j, r] = total
            for j in range(3):
                a, b = (j + 1) % 3, (j + 2) % 3
                swing = by_centre[v, a] * pose[b, 3] - by_centre[v, b] * pose[a, 3]
                shift = 0.0
                for k in range(3):
                    shift += by_centre[v, k] * pose[k, j]
                    swing -= pose[j, k] * by_turn[k]
                jacobian[v, 3 + j, r] = shift
                jacobian[0, j, r] += swing
                jacobian[0, 3 + j, r] -= by_centre[v, j]
