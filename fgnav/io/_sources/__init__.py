"""The sources file: its tables, each sensor's reader, and their assembly into `Sources`."""
