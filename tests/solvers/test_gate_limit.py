"""The gate's chi-square quantile, against SciPy's."""

import pytest
from scipy.stats import chi2

from fgnav.solvers._gate import limit


@pytest.mark.parametrize("rows", [1, 2, 3, 6, 15, 400])
def test_the_gate_is_four_times_the_quantile(rows):
    assert limit(rows) == pytest.approx(4 * chi2.isf(1e-3, rows), rel=1e-9)
