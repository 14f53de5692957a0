"""What fgnav's other packages use of this one, beyond its public API."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.io._campaigns import append_runs, read_campaign
    from fgnav.io._campus import campus_log, campus_map, write_campus
    from fgnav.io._footage import images_in, is_footage
    from fgnav.io._legs import write_i4_cell, write_views
    from fgnav.io._machine import write_machine
    from fgnav.io._maps import map_kind
    from fgnav.io._missions import write_mission
    from fgnav.io._plans import write_path, write_route, write_routes, write_yard
    from fgnav.io._positions import write_fixes, write_survey
    from fgnav.io._recording import poses_at_frames
    from fgnav.io._results import plain, write_summary
    from fgnav.io._scenarios import write_flight, write_laboratory
    from fgnav.io._table import write_csv
    from fgnav.io._text import PathLike, write_atomically
else:
    __getattr__ = on_demand(__name__)
