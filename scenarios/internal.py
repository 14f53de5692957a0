"""What fgnav's other packages use of this one, beyond its public API."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.scenarios._room import Images
else:
    __getattr__ = on_demand(__name__)
