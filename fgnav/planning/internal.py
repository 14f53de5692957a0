"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.planning._body import as_footprint, make_body, placed
from fgnav.planning._costs import block_maxima, factors_in
from fgnav.planning._estimate import plan_squeezed
from fgnav.planning._map import require_map_size
from fgnav.planning._outline import row_runs
from fgnav.planning._rasterising import covered_shares
from fgnav.planning._stops import as_pose
