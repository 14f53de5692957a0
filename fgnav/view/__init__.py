"""A run as it goes, in the viewer rerun. It needs the extra `view`."""

from fgnav.view._viewer import Viewer

__all__ = ["Viewer"]
