"""Errors that neighbouring features share, and that last: they make a camera's path drift.

A drift u moves a block's views at a steady rate, each by w u. With V = w (x) I, the tracks measure
it with the information A = V'HV. Its variance is really D times what that says, and an error k of
the lens, with the covariance S, adds A^-1 C k to it, where C = V'H_k. So

    H' = H - HV (A^-1 - (D A + C S C')^-1) V'H

The block as a whole then counts for less, and one step within it hardly less than before.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats


class Drift(NamedTuple):
    """Each view's w, the design effect D, and S if the equations end with the lens's six."""

    rates: Floats
    design_effect: float
    lens_covariance: Floats | None = None


def along(rates: Floats, rows: Floats) -> Floats:
    """V' `rows`. Those beyond the views' are a lens's, which no drift moves."""
    views = rows[: 6 * len(rates)].reshape(len(rates), 6, -1)
    return np.asarray(np.einsum("v,vij->ij", rates, views))


def with_drift(
    hessian: Floats, gradient: Floats, cost: float, drift: Drift
) -> tuple[Floats, Floats, float]:
    coupling = along(drift.rates, np.column_stack([hessian, gradient])).T
    # One camera's first block leaves the scale free, and that is a drift too.
    information = along(drift.rates, coupling) * (1 + 1e-9 * np.eye(6)) + 1e-30 * np.eye(6)
    widened = drift.design_effect * information
    if drift.lens_covariance is not None:
        widened += coupling[-7:-1].T @ drift.lens_covariance @ coupling[-7:-1]
    gain = coupling @ ((np.linalg.inv(information) - np.linalg.inv(widened)) @ coupling.T)
    return hessian - gain[:-1, :-1], gradient - gain[-1, :-1], cost - gain[-1, -1]
