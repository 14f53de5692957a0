"""What fgnav's other packages use of this one, beyond its public API."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.report._appearance import (
        fixes_report,
        heading_report,
        survey_report,
        training_report,
    )
    from fgnav.report._calibration import (
        PARAMETER_HEADER,
        machine_cell_report,
        parameter_rows,
        tool_sentence,
    )
    from fgnav.report._localization import campus_report
    from fgnav.report._mission import mission_report
    from fgnav.report._navigation import flight_report
    from fgnav.report._page import log_scale, write_pdf
    from fgnav.report._planning import planning_report
    from fgnav.report._sample import Sample
    from fgnav.report._sensors import add_biases
    from fgnav.report._targets import add_samples
else:
    __getattr__ = on_demand(__name__)
