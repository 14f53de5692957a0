"""Linear least squares on a chain of planar poses with a few parameters that all rows share.

Learning a robot solves a whole log some fifty times and needs each row's leverage, which a banded
factorisation gives in milliseconds.
"""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.errors import NoAnswerError

_BAND = 6  # a row touches one pose and the next
_DAMPING = 1e-6  # holds a pose that nothing measures, to within a kilometre


@dataclass(frozen=True, eq=False)
class ChainSolution:
    """The step that minimises the cost, and its uncertainty.

    Attributes:
        pose_steps, pose_covariances: (n, 3) and (n, 3, 3), the latter for known parameters.
        sensitivities: (n, 3, p): how each pose changes with each parameter.
        parameter_steps, parameter_covariance: (p,) and (p, p).
        leverages: (m,), from 0 to 1: the share of each row's error that the solution absorbs.
        scores: (m, p): each row's part in the cost's gradient by the parameters.
    """

    pose_steps: Floats
    pose_covariances: Floats
    sensitivities: Floats
    parameter_steps: Floats
    parameter_covariance: Floats
    leverages: Floats
    scores: Floats


def solve_chain(
    count: int, nodes: Ints, A: Floats, B: Floats, r: Floats, prior: Floats, sigmas: Floats
) -> ChainSolution:
    """Minimise |A x + B p + r|^2 + |(p + prior) / sigmas|^2 over `count` poses x and over p.

    Row i of A, (m, 6), acts on the poses `nodes[i]` and the next. With X = (A'A)^-1 A'B and
    C = B - A X, the poses drop out, and (C'C + diag(sigmas)^-2) p = -C'r - prior / sigmas^2.

    Raises:
        NoAnswerError: The numbers are too far apart to be factorised.
    """
    from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
    from scipy.sparse import csr_array

    size = 3 * (count + 1)  # the last pose's rows reach into a spare one
    columns = (3 * nodes[:, None] + np.arange(_BAND)).ravel()
    sparse = csr_array((A.ravel(), columns, _BAND * np.arange(len(A) + 1)), (len(A), size))
    band = _normal_band(nodes, A, size)
    band[0] += _DAMPING + 1e-13 * band[0]
    try:
        lower = cholesky_banded(band, lower=True)
        solved = cho_solve_banded((lower, True), sparse.T @ np.column_stack([B, r]))
    except (LinAlgError, ValueError) as error:
        raise NoAnswerError("the log cannot be smoothed; are its units right?") from error
    X, C = solved[:, :-1], B - sparse @ solved[:, :-1]
    covariance = np.linalg.inv(C.T @ C + np.diag(sigmas**-2.0))
    step = -covariance @ (C.T @ r + prior / sigmas**2)
    inverse = _band_of_inverse(np.ascontiguousarray(lower))
    i, j = np.indices((3, 3))
    leverages = _leverages(nodes, A, inverse) + np.einsum("ij,ij->i", C @ covariance, C)
    return ChainSolution(
        -(solved[:-3, -1] + X[:-3] @ step).reshape(count, 3),
        inverse[abs(i - j), 3 * np.arange(count)[:, None, None] + np.minimum(i, j)],
        -X[:-3].reshape(count, 3, -1),
        step,
        covariance,
        leverages.clip(0, 1 - 1e-9),
        C * r[:, None],
    )


@kernel
def _normal_band(nodes: Ints, A: Floats, size: int) -> Floats:
    """band[k, j] = (A'A)[j + k, j]."""
    band = np.zeros((_BAND, size))
    for row in range(len(A)):
        for j in range(_BAND):
            for i in range(j, _BAND):
                band[i - j, 3 * nodes[row] + j] += A[row, i] * A[row, j]
    return band


@kernel
def _band_of_inverse(L: Floats) -> Floats:
    """The band of S = (L L')^-1, by Takahashi's recursion from the last column back:

    S[i, j] = (delta_ij / L[j, j] - sum over k > j of L[k, j] S[i, k]) / L[j, j]
    """
    S, size = np.zeros(L.shape), L.shape[1]
    for j in range(size - 1, -1, -1):
        end = min(j + _BAND, size)
        for i in range(end - 1, j - 1, -1):
            total = 1 / L[0, j] if i == j else 0.0
            for k in range(j + 1, end):
                total -= L[k - j, j] * S[abs(i - k), min(i, k)]
            S[i - j, j] = total / L[0, j]
    return S


@kernel
def _leverages(nodes: Ints, A: Floats, S: Floats) -> Floats:
    """a S a' for each row a."""
    out = np.zeros(len(A))
    for row in range(len(A)):
        for i in range(_BAND):
            for j in range(_BAND):
                out[row] += A[row, i] * A[row, j] * S[abs(i - j), 3 * nodes[row] + min(i, j)]
    return out
