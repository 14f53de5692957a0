"""Robot navigation on GTSAM factor graphs.

The subpackages hold the API. None is imported here, so that the command line starts at once.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
