"""Camera calibrations as the usual tools save them, one family of formats to a module."""
