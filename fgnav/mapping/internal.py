"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.mapping._depth import DISPARITY_SIGMA, DepthImager
