"""Simulated worlds, written as the input files of the commands."""
