"""95% intervals. Only seeds are independent: one seed's steps and sweep points are a cluster.

Each function takes (seeds, values), with NaN where a seed has fewer, and needs two seeds.
"""

import numpy as np
from scipy.special import betaincinv, chdtri, ndtri, stdtrit

from fgnav.core.arrays import Floats

Interval = tuple[float, float]
_TAIL = 0.025
_FEWEST_FOR_A_SIGN = 6  # five values all lie above their median with a chance of over 2.5%


def _mean_and_variance(values: Floats) -> tuple[float, float]:
    """The mean of all values, and its variance as that of a ratio of the clusters' totals."""
    mean, seeds = float(np.nanmean(values)), len(values)
    residuals = np.nansum(values - mean, axis=1) / np.isfinite(values).sum()
    return mean, float(residuals @ residuals) * seeds / (seeds - 1)


def _student(count: float) -> float:
    return float(stdtrit(count - 1, 1 - _TAIL))


def student_interval(values: Floats) -> Interval:
    mean, variance = _mean_and_variance(values)
    margin = _student(len(values)) * variance**0.5
    return mean - margin, mean + margin


def mean_interval(values: Floats, *, is_positive: bool) -> Interval:
    """Student's; but errors and times are skewed, and it would be too low for them.

    A mean of such values is taken as a chi-square with k = 2 mean^2 / variance (Satterthwaite).
    Since k is itself an estimate, the power t / z widens the interval's logarithm. For n values of
    a gamma law of relative spread c, that estimate has (n - 1) / (1 + c^2) degrees of freedom.
    Unless the metric `is_positive` by nature, a few values may be so by chance.
    """
    mean, variance = _mean_and_variance(values)
    if np.nanmin(values) < 0 or variance <= (1e-6 * mean) ** 2:
        return student_interval(values)
    freedom, seeds = 2 * mean**2 / variance, len(values)
    # With fewer than two degrees, Student's quantile grows without use.
    effective = max(1 + (seeds - 1) / (1 + 2 * seeds / freedom), min(seeds, 3))
    power = _student(effective) / ndtri(1 - _TAIL)
    low, high = mean * (freedom / chdtri(freedom, [_TAIL, 1 - _TAIL])) ** power
    if not is_positive and seeds < _FEWEST_FOR_A_SIGN:
        low = min(low, student_interval(values)[0])
    return float(low), float(high)


def share_interval(flags: Floats) -> Interval:
    """Clopper and Pearson's, for as many independent trials as would give the same variance."""
    (share, variance), seeds = _mean_and_variance(flags), len(flags)
    count, trials = int(np.isfinite(flags).sum()), float(seeds)
    if variance > 1e-20:
        trials = min(share * (1 - share) / variance * seeds / (seeds - 1), count)
        trials *= (_student(count) / _student(seeds)) ** 2
    hits, misses = share * trials, (1 - share) * trials
    return (
        float(betaincinv(hits, misses + 1, _TAIL)) if hits else 0.0,
        float(betaincinv(hits + 1, misses, 1 - _TAIL)) if misses else 1.0,
    )


def median_interval(values: Floats) -> Interval | None:
    """Woodruff's: the quantiles at the limits of the share that lies below the median."""
    if len(values) < _FEWEST_FOR_A_SIGN:
        return None
    below = (1 + np.sign(np.nanmedian(values) - values)) / 2
    low, high = np.nanquantile(values, share_interval(below), method="weibull")
    return float(low), float(high)
