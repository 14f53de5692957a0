"""Logs of timed measurements, one format to a module: poses, fixes, wheels and the like."""
