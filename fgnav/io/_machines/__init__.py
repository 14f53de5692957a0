"""A parallel robot and its calibration runs."""
