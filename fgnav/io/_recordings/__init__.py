"""Which sensors a recording has: a module for each layout, listed in `layouts.py`."""
